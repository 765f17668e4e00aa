"""What release 0.1 stored opens whole and can be resumed, and today's stores hold all that it wrote."""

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
    FIXTURES,
    RELEASE,
    assert_none_lost,
    assert_same_items,
    assert_same_values,
    header_of,
    recorded,
    recorded_values,
    typed_keys,
)

MATRIX = FIXTURES / "finished" / "matrix.zarr"
ROUNDING = 1e-6  # an interval is computed from what is stored


def each(some_runs):
    return pytest.mark.parametrize("run", some_runs, ids=lambda run: run.__name__)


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


def copy_of(store):
    """In the working directory."""
    return Path(shutil.copytree(store, store.name)).absolute()


# Opening


@each(runs.FINISHED)
def test_zarr_reads_what_the_run_returned(run):
    arrays = arrays_in(runs.finished_store(run))
    released = recorded_values(run.__name__)
    if "x" in released:
        np.testing.assert_array_equal(arrays["0"], released["x"])
        return
    level = "/0" if images_in(runs.finished_store(run)) else ""
    for name in ("mean", "std", "map"):
        np.testing.assert_array_equal(arrays[name + level], released[name])
    if released["draws"] is not None:
        np.testing.assert_array_equal(np.moveaxis(arrays["draws"], -1, 0), released["draws"])


@pytest.mark.parametrize(
    ("run", "member", "array", "voxel"),
    [
        (runs.volume_by_cgls, "", "0", 2.0),
        (runs.volume_of_a_cone, "", "0", 0.5),
        (runs.scan_posterior, "", "mean/0", 1.0),
        (runs.scan_posterior, "std", "std/0", 1.0),
        (runs.nonnegative_posterior, "map", "map/0", 1.0),
        (runs.nonnegative_posterior, "skewness", "skewness/0", 1.0),
    ],
)
def test_an_image_is_exported_whole(run, member, array, voxel):
    store = runs.finished_store(run)
    wanted = arrays_in(store)[array]
    for target in ("out.tif", "out.mrc", "out.h5", "slices"):
        dtomo.export(store / member, target)

    np.testing.assert_array_equal(tifffile.imread("out.tif"), wanted)
    np.testing.assert_array_equal(tifffile.imread("slices/*.tif"), wanted)
    np.testing.assert_array_equal(mrcfile.read("out.mrc"), wanted)
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["volume"], wanted)
        np.testing.assert_array_equal(file["volume"].attrs["voxel_size"], [voxel] * 3)


@each([runs.volume_by_cgls, runs.scan_posterior])
def test_the_command_exports_it_too(run):
    store = copy_of(runs.finished_store(run))
    interface.call(f"export {store.name} out.tif")
    released = recorded_values(run.__name__)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), released.get("x", released.get("mean")))


def test_a_matrix_opens_with_its_views_and_its_image():
    A = dtomo.matrix(MATRIX)
    np.testing.assert_array_equal(A.to_scipy().toarray(), inputs.array("tall"))

    # The noise level depends on the rays of a view, and the shape of x on the image's.
    result = dtomo.solve(A, inputs.array("b"))
    assert_same_values(runs.values_of(result), recorded_values("stop-estimated-noise"), runs.DOUBLE)


def test_a_matrix_opens_on_the_command_line():
    interface.write_files()
    copy_of(MATRIX)
    interface.call("solve matrix.zarr b.npy x.npy --stop none --max-iterations 4")
    np.testing.assert_allclose(np.load("x.npy"), recorded_values("solve-cgls")["x"], atol=runs.DOUBLE)


def test_a_matrix_stands_in_for_the_projector():
    b = inputs.array("b").reshape(inputs.VIEWS, 1, inputs.RAYS_PER_VIEW)
    result = dtomo.reconstruct(b.astype(np.float32), matrix=MATRIX, method="sirt", stop=None, max_iterations=4)
    np.testing.assert_allclose(result.x[0], recorded_values("solve-sirt")["x"], atol=runs.SINGLE)


@pytest.mark.parametrize(
    ("store", "columns"),
    [
        (runs.finished_store(runs.solution_by_default), ()),
        (runs.finished_store(runs.solution_of_columns), (2,)),
        (runs.finished_store(runs.volume_by_cgls), ()),
        (FIXTURES.parent / "version-1" / "solution.zarr", ()),
        (FIXTURES.parent / "version-1" / "volume.zarr", ()),
    ],
    ids=["solution", "columns", "volume", "version-1 solution", "version-1 volume"],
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


def test_a_solution_is_a_right_hand_side_on_the_command_line():
    store = copy_of(runs.finished_store(runs.solution_by_default))
    stored = arrays_in(store)["0"]
    np.save("identity.npy", np.eye(stored.size))
    interface.call(f"solve identity.npy {store.name} x.npy")
    np.testing.assert_allclose(np.load("x.npy"), stored)


# Writing


@each(runs.FINISHED)
def test_the_same_run_stores_and_returns_the_same(run):
    released = runs.finished_store(run)
    today = Path(released.name)
    tolerance = runs.TOLERANCES[run]
    outcome = run(today)

    assert_same_values(runs.values_of(outcome), recorded_values(run.__name__), tolerance)
    assert_none_lost(typed_keys(outcome.record), recorded("records")[run.__name__])

    assert_same_values(comparable_arrays_in(today), comparable_arrays_in(released), tolerance)
    assert_none_lost(typed_keys(header_of(today)), typed_keys(header_of(released)))
    assert header_of(today)["format"] == header_of(released)["format"]
    assert_same_items(header_of(today)["choices"], header_of(released)["choices"])
    for path, image in images_in(released).items():
        assert_same_items(images_in(today)[path], image)


def test_the_same_matrix_is_stored_the_same():
    today = Path("matrix.zarr")
    dtomo.save_matrix(inputs.tall_matrix(), today)
    released_header = header_of(MATRIX)
    del released_header["written_by"]
    assert_same_items(header_of(today), released_header)
    assert_same_values(arrays_in(today), arrays_in(MATRIX), tolerance=0)


# Resuming


@each(runs.FINISHED)
def test_resuming_a_finished_run_returns_it_untouched(run, tmp_path):
    store = copy_of(runs.finished_store(run))
    before = files_in(tmp_path)
    outcome = run(store, resume=True)

    assert files_in(tmp_path) == before
    assert_same_values(runs.values_of(outcome), recorded_values(run.__name__), ROUNDING)
    assert outcome.output == str(store)
    summary = header_of(store)["summary"]
    summary.pop("picture", None)  # its name in the header, and its path in the record
    assert_same_items(outcome.record, summary)


class Interrupted:
    """A copy of what an interrupted run of the release left."""

    def __init__(self, run):
        released = FIXTURES / "interrupted" / runs.store_name(run)
        self.run = run
        self.store = copy_of(released)
        self.scratch = copy_of(Path(f"{released}.scratch"))
        self.checkpoint = self.scratch / "checkpoint.json"

    def resume(self):
        outcome = self.run(self.store, resume=True)
        released = recorded_values(self.run.__name__)
        assert_same_values(runs.values_of(outcome), released, runs.TOLERANCES[self.run])
        assert header_of(self.store)["complete"]
        assert not self.scratch.exists()
        return outcome


def was_set_aside(outcome):
    """Another release may start again in place of reading the checkpoint, if it says so."""
    return dtomo.__version__ != RELEASE and any(RELEASE in notice for notice in outcome.notices)


@each(runs.INTERRUPTED_SOLVERS)
def test_an_interrupted_solver_goes_on_to_the_same_result(run):
    interrupted = Interrupted(run)
    history = json.loads(interrupted.checkpoint.read_text())["fields"]["history"]["dict"]
    first_seconds = history["seconds"][1]  # entry 0 is the start's

    result = interrupted.resume()

    # A run that began again would end the same, but its first iteration would have taken another time.
    assert result.history["seconds"][0] == first_seconds or was_set_aside(result)


@each(runs.INTERRUPTED_SAMPLERS)
def test_an_interrupted_sampler_goes_on_to_the_same_result(run):
    interrupted = Interrupted(run)

    # A run that began again would end the same, but without this mark in its count of iterations.
    mark = 1_000_000
    checkpoint = json.loads(interrupted.checkpoint.read_text())
    checkpoint["fields"]["iterations"] += mark
    interrupted.checkpoint.write_text(json.dumps(checkpoint))

    posterior = interrupted.resume()
    assert posterior.record["iterations"] > mark or was_set_aside(posterior)


@each(runs.INTERRUPTED_SOLVERS)
def test_it_keeps_its_model_though_another_is_quicker_now(run, monkeypatch):
    monkeypatch.setattr(choosing, "CLEARLY_QUICKER", 0)
    monkeypatch.setattr(choosing, "WORTH_SAVING_SECONDS", -np.inf)
    assert Interrupted(run).resume().record.get("model") != "fourier"
