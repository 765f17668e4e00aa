"""What each release stored opens whole and can be resumed, and today's stores hold all that it wrote."""

import json
import shutil
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr

import dtomo
from dtomo.operators import choosing
from tests.release import inputs, interface, runs
from tests.release.snapshots import (
    FIRST,
    FIXTURES,
    RELEASES,
    SECOND,
    assert_improved,
    assert_none_lost,
    assert_same_items,
    assert_same_values,
    each,
    each_release,
    header_of,
    typed_keys,
)

ROUNDING = 1e-6  # an interval is computed from what is stored


def each_run(runs_by_release):
    return each("run", lambda release: runs_by_release[release])


def arrays_in(store):
    """Every array of a store by its path, as Zarr itself reads it."""
    members = zarr.open_group(store, mode="r").members(max_depth=None)
    return {path: member[...] for path, member in members if isinstance(member, zarr.Array)}


def comparable_arrays_in(store):
    """With the third moment in place of the skewness, which is only rounding where the samples hardly spread."""
    arrays = arrays_in(store)
    if "skewness/0" in arrays:
        arrays["skewness/0"] *= arrays["std/0"] ** 3
        arrays["skewness/1"] = arrays["skewness/1"].shape
    return arrays


def images_in(store):
    """The OME attribute of each image of a store, by its path."""
    root = zarr.open_group(store, mode="r")
    groups = {"": root, **dict(root.groups())}
    return {path: group.attrs["ome"] for path, group in groups.items() if "ome" in group.attrs}


def files_in(folder):
    """The content of each file, and the time at which it was written."""
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def place_of(value):
    """The id of a parameter that is a store among the fixtures."""
    return value.relative_to(FIXTURES).as_posix() if isinstance(value, Path) else None


def copy_of(store):
    """In the working directory."""
    return Path(shutil.copytree(store, store.name)).absolute()


# Opening


@each_run(runs.FINISHED)
def test_zarr_reads_what_the_run_returned(release, run):
    arrays = arrays_in(release.finished(run))
    released = release.values(run.__name__)
    if "x" in released:
        np.testing.assert_array_equal(arrays["0"], released["x"])
        return
    level = "/0" if images_in(release.finished(run)) else ""
    for name in ("mean", "std", "map"):
        np.testing.assert_array_equal(arrays[name + level], released[name])
    if released["draws"] is not None:
        np.testing.assert_array_equal(np.moveaxis(arrays["draws"], -1, 0), released["draws"])


@pytest.mark.parametrize(
    ("store", "member", "array", "voxel"),
    [
        (FIRST.finished(runs.volume_by_cgls), "", "0", 2.0),
        (FIRST.finished(runs.volume_of_a_cone), "", "0", 0.5),
        (FIRST.finished(runs.scan_posterior), "", "mean/0", 1.0),
        (FIRST.finished(runs.scan_posterior), "std", "std/0", 1.0),
        (FIRST.finished(runs.nonnegative_posterior), "map", "map/0", 1.0),
        (FIRST.finished(runs.nonnegative_posterior), "skewness", "skewness/0", 1.0),
        (SECOND.finished(runs.volume_by_cgls), "", "0", 2.0),
        (SECOND.finished(runs.scan_posterior), "", "mean/0", 1.0),
        (SECOND.finished(runs.scan_posterior), "std", "std/0", 1.0),
    ],
    ids=place_of,
)
def test_an_image_is_exported_whole(store, member, array, voxel):
    wanted = arrays_in(store)[array]
    for target in ("out.tif", "out.mrc", "out.h5", "slices"):
        dtomo.export(store / member, target)

    np.testing.assert_array_equal(tifffile.imread("out.tif"), wanted)
    np.testing.assert_array_equal(tifffile.imread("slices/*.tif"), wanted)
    np.testing.assert_array_equal(mrcfile.read("out.mrc"), wanted)
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["volume"], wanted)
        np.testing.assert_array_equal(file["volume"].attrs["voxel_size"], [voxel] * 3)


@each("run", lambda release: [runs.volume_by_cgls, runs.scan_posterior])
def test_the_command_exports_it_too(release, run):
    store = copy_of(release.finished(run))
    interface.call(f"export {store.name} out.tif")
    released = release.values(run.__name__)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), released.get("x", released.get("mean")))


@each_release
def test_a_matrix_opens_with_its_views_and_its_image(release):
    A = dtomo.matrix(release.matrix)
    np.testing.assert_array_equal(A.to_scipy().toarray(), inputs.array("tall"))

    # The noise level depends on the rays of a view, and the shape of x on the image's.
    result = dtomo.solve(A, inputs.array("b"))
    assert_same_values(runs.values_of(result), release.values("stop-estimated-noise"), runs.DOUBLE)


@each_release
def test_a_matrix_opens_on_the_command_line(release):
    interface.write_files()
    copy_of(release.matrix)
    interface.call("solve matrix.zarr b.npy x.npy --stop none --max-iterations 4")
    np.testing.assert_allclose(np.load("x.npy"), release.values("solve-cgls")["x"], atol=runs.DOUBLE)


@each_release
def test_a_matrix_stands_in_for_the_projector(release):
    b = inputs.array("b").reshape(inputs.VIEWS, 1, inputs.RAYS_PER_VIEW)
    result = dtomo.reconstruct(b.astype(np.float32), matrix=release.matrix, method="sirt", stop=None, max_iterations=4)
    np.testing.assert_allclose(result.x[0], release.values("solve-sirt")["x"], atol=runs.SINGLE)


@pytest.mark.parametrize(
    ("store", "columns"),
    [
        *[(release.finished(runs.solution_by_default), ()) for release in RELEASES],
        *[(release.finished(runs.solution_of_columns), (2,)) for release in RELEASES],
        *[(release.finished(runs.volume_by_cgls), ()) for release in RELEASES],
        (FIXTURES / "version-1" / "solution.zarr", ()),
        (FIXTURES / "version-1" / "volume.zarr", ()),
    ],
    ids=place_of,
)
def test_a_result_is_a_start_on_the_command_line(store, columns):
    stored = arrays_in(store)["0"]
    image_shape = stored.shape[: stored.ndim - len(columns)]
    unknowns = np.prod(image_shape)
    np.save("A.npy", np.ones((3, unknowns)))
    np.save("b.npy", np.ones((3, *columns)))
    start = copy_of(store).name
    shape = ",".join(map(str, image_shape))

    interface.call(f"solve A.npy b.npy x.npy --x0 {start} --image-shape {shape} --max-iterations 0")
    np.testing.assert_array_equal(np.load("x.npy"), stored)


@each_release
def test_a_solution_is_a_right_hand_side_on_the_command_line(release):
    store = copy_of(release.finished(runs.solution_by_default))
    stored = arrays_in(store)["0"]
    np.save("identity.npy", np.eye(stored.size))
    interface.call(f"solve identity.npy {store.name} x.npy")
    np.testing.assert_allclose(np.load("x.npy"), stored)


@pytest.mark.parametrize("run", [runs.volume_by_cgls, runs.scan_posterior], ids=lambda run: run.__name__)
def test_the_checksums_of_a_store_are_still_checked(run):
    store = copy_of(SECOND.finished(run))
    for shard in store.glob("**/0/c/0/0/0"):
        content = bytearray(shard.read_bytes())
        content[0] ^= 1
        shard.write_bytes(content)

    with pytest.raises(dtomo.DtomoError, match="0/c/0/0/0"):
        dtomo.export(store, "out.tif")


# Writing


@each_run(runs.FINISHED)
def test_the_same_run_stores_and_returns_the_same(release, run):
    released = release.finished(run)
    today = Path(released.name)
    tolerance = runs.TOLERANCES[run]
    outcome = run(today)

    if run in runs.IMPROVED:
        truth = inputs.true_volume(inputs.WIDE_DETECTOR)
        assert_improved(runs.values_of(outcome), release.values(run.__name__), truth)
    else:
        assert_same_values(runs.values_of(outcome), release.values(run.__name__), tolerance)
        assert_same_values(comparable_arrays_in(today), comparable_arrays_in(released), tolerance)

    assert_none_lost(typed_keys(outcome.record), release.recorded("records")[run.__name__])
    assert_none_lost(typed_keys(header_of(today)), typed_keys(header_of(released)))
    assert header_of(today)["format"] == header_of(released)["format"]
    assert_same_items(header_of(today)["choices"], header_of(released)["choices"])
    for path, image in images_in(released).items():
        assert_same_items(images_in(today)[path], image)


@each_release
def test_the_same_matrix_is_stored_the_same(release):
    today = Path("matrix.zarr")
    dtomo.save_matrix(inputs.tall_matrix(), today)
    released_header = header_of(release.matrix)
    del released_header["written_by"]
    assert_same_items(header_of(today), released_header)
    assert_same_values(arrays_in(today), arrays_in(release.matrix), tolerance=0)


# Resuming


@each_run(runs.FINISHED)
def test_resuming_a_finished_run_returns_it_untouched(release, run, tmp_path):
    store = copy_of(release.finished(run))
    before = files_in(tmp_path)
    outcome = run(store, resume=True)

    assert files_in(tmp_path) == before
    assert_same_values(runs.values_of(outcome), release.values(run.__name__), ROUNDING)
    assert outcome.output == str(store)
    summary = header_of(store)["summary"]
    summary.pop("picture", None)  # its name in the header, and its path in the record
    assert_same_items(outcome.record, summary)


class Interrupted:
    """A copy of what an interrupted run of a release left."""

    def __init__(self, release, run):
        released = release.interrupted(run)
        self.release = release
        self.run = run
        self.store = copy_of(released)
        self.scratch = copy_of(Path(f"{released}.scratch"))
        self.checkpoint = self.scratch / "checkpoint.json"

    def resume(self):
        outcome = self.run(self.store, resume=True)
        released = self.release.values(self.run.__name__)
        assert_same_values(runs.values_of(outcome), released, runs.TOLERANCES[self.run])
        assert header_of(self.store)["complete"]
        assert not self.scratch.exists()
        return outcome


@each_run(runs.INTERRUPTED_SOLVERS)
def test_an_interrupted_solver_goes_on_to_the_same_result(release, run):
    interrupted = Interrupted(release, run)
    history = json.loads(interrupted.checkpoint.read_text())["fields"]["history"]["dict"]
    first_seconds = history["seconds"][1]  # entry 0 is the start's

    result = interrupted.resume()

    # A run that began again would end the same, but its first iteration would have taken another time.
    assert result.history["seconds"][0] == first_seconds


@each_run(runs.INTERRUPTED_SAMPLERS)
def test_an_interrupted_sampler_goes_on_to_the_same_result(release, run):
    interrupted = Interrupted(release, run)

    # A run that began again would end the same, but without this mark in its count of iterations.
    mark = 1_000_000
    checkpoint = json.loads(interrupted.checkpoint.read_text())
    checkpoint["fields"]["iterations"] += mark
    interrupted.checkpoint.write_text(json.dumps(checkpoint))

    posterior = interrupted.resume()
    assert posterior.record["iterations"] > mark


@each_run(runs.INTERRUPTED_SOLVERS)
def test_it_keeps_its_model_though_another_is_quicker_now(release, run, monkeypatch):
    monkeypatch.setattr(choosing, "CLEARLY_QUICKER", 0)
    monkeypatch.setattr(choosing, "WORTH_SAVING_SECONDS", -np.inf)
    model = Interrupted(release, run).resume().record.get("model")
    assert (model == "fourier") == (run is runs.volume_by_fourier)
