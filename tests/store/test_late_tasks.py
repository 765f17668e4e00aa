"""A node may hang at any write, and make it after another run has finished the same store."""

import threading
from contextlib import suppress
from unittest.mock import patch

import numpy as np
import pytest

import dtomo
from dtomo.store import drafts, files
from dtomo.store.arrays import StoredArray
from tests.support import cluster_in_this_process, sparse_system, unlike_slices, write_exchange

ANGLES = np.arange(24) * 7.5


def volume(scan, out, n, **place):
    dtomo.reconstruct(scan, out, stop=None, max_iterations=n, center=15.5, **place)


def slabs(scan, out, n, **place):
    with patch("dtomo.pipeline.solving.slabs.slab_plans.LARGEST_HELD_STATE", 0):
        volume(scan, out, n, block_slices=1, **place)


def posterior(scan, out, n, **place):
    dtomo.sample(*sparse_system(), output=out, samples=2, seed=n, noise_precision=1, prior_precision=1e4, **place)


def solution(scan, out, n, **place):
    dtomo.solve(*sparse_system(), output=out, stop=None, max_iterations=n, **place)


def matrix(scan, out, n, **place):
    dtomo.save_matrix(dtomo.matrix(n * np.eye(4), block_rows=2), out, **place)


@pytest.fixture(scope="module")
def threads_as_workers():
    with cluster_in_this_process(1) as client:
        yield client


def content_of(store):
    return {path: files.filesystem(store).cat_file(f"{store}/{path}") for path in files.files_under(store)}


@pytest.mark.slow
@pytest.mark.parametrize("is_an_object_store", [False, True])
@pytest.mark.parametrize("run", [volume, slabs, posterior, solution, matrix])
def test_no_write_of_an_earlier_attempt_changes_a_store(threads_as_workers, tmp_path, run, is_an_object_store):
    scan = write_exchange(tmp_path / "scan.h5", unlike_slices(2, 32, ANGLES) / 4, ANGLES)
    out = f"{'memory://' if is_an_object_store else ''}{tmp_path.as_posix()}/out.zarr"
    write = files.write_into_folder
    late = []

    def noting_those_of_tasks(location, *parts, **options):
        if "Dask-Default" in threading.current_thread().name:
            late.append((location, b"".join(parts)))
        write(location, *parts, **options)

    with patch("dtomo.plot.style.png_of", lambda _: b""), patch("dtomo.plot.reports.reconstruction_report"):
        with patch.object(files, "write_into_folder", noting_those_of_tasks):
            run(scan, out, 1, client=threads_as_workers)
        run(scan, out, 2, overwrite=True)
    finished = content_of(out)
    assert len(late) >= 1
    for location, content in late:
        with suppress(FileNotFoundError):
            write(location, content)
    assert content_of(out) == finished


@pytest.mark.parametrize("prefix", ["", "memory://"])
def test_a_driver_that_wakes_up_late_commits_nothing(tmp_path, prefix):
    store = f"{prefix}{tmp_path.as_posix()}/out.zarr"
    array = StoredArray.create(f"{store}/0", (2,), "float32", piece=(2,))
    with pytest.raises(dtomo.DtomoError, match="taken over"), array.for_tasks(store) as stale:
        drafts.clear(store)
        with array.for_tasks(store) as target:
            target[:] = np.ones(2)
        with suppress(FileNotFoundError):
            stale[:] = np.zeros(2)
    np.testing.assert_array_equal(array[:], 1)


def test_a_file_that_no_task_has_delivered_is_missed(tmp_path):
    array = StoredArray.create(f"{tmp_path}/0", (2,), "float32", piece=(1,))
    with pytest.raises(dtomo.DtomoError, match="have not arrived"), array.for_tasks(str(tmp_path)) as target:
        target[:1] = np.ones(1)
