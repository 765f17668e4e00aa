"""What a scientist does around a run in Python: open a volume again, hand a projector to SciPy, look at an iterate."""

import json
import pickle
from dataclasses import asdict

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy.sparse.linalg import aslinearoperator, lsqr

import dtomo
from dtomo import plot
from tests.release.snapshots import FIXTURES
from tests.support import HALF_TURN, counts_of, disc_sinogram, geometry_of, relative, unlike_slices

SMALL = dtomo.ParallelBeam(np.arange(0, 180, 9), (2, 10))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    output = tmp_path_factory.mktemp("volumes") / "discs.zarr"
    return dtomo.reconstruct(unlike_slices(8), output, angles=HALF_TURN, center=31.5, pixel_size=2.5, unit="um")


def test_a_store_opens_lazily_with_its_voxels_and_its_record(result, tmp_path):
    volume = dtomo.open_volume(result.output)
    assert isinstance(volume, da.Array)
    assert (volume.voxel_size, volume.unit, volume.record["center"]) == ((2.5, 2.5, 2.5), "micrometer", 31.5)
    assert np.array_equal(np.asarray(volume), np.asarray(result.x))
    assert (pickle.loads(pickle.dumps(volume))[3] == result.x[3]).all().compute()

    smaller = dtomo.open_volume(result.output, level=1)
    assert smaller.voxel_size == (5, 5, 5)
    assert relative(np.asarray(smaller), np.asarray(volume).reshape(4, 2, 32, 2, 32, 2).mean((1, 3, 5))) < 1e-6
    for name, opened in (("full.tif", volume), ("smaller.tif", smaller)):
        dtomo.export(opened, tmp_path / name)
        with tifffile.TiffFile(tmp_path / name) as file:
            assert file.imagej_metadata["spacing"] == opened.voxel_size[0]


@pytest.mark.parametrize("store", sorted(FIXTURES.glob("release-*/finished/[pvs]*.zarr")), ids=lambda path: path.stem)
def test_every_released_result_opens(store):
    record = json.loads((store / "zarr.json").read_text())["attributes"]["dtomo"]["summary"]
    volume = dtomo.open_volume(store)
    assert volume.record == record
    assert np.asarray(volume).any()


def test_what_cannot_be_opened_says_why(result, tmp_path):
    dtomo.save_matrix(np.eye(3), tmp_path / "matrix.zarr")
    for path, options, message in (
        (tmp_path / "none.zarr", {}, "does not exist"),
        (tmp_path, {}, "not written by dtomo"),
        (tmp_path / "matrix.zarr", {}, "holds a matrix"),
        (f"{result.output}/0", {}, "Name the whole store"),
        (result.output, {"level": 7}, "no level 7"),
    ):
        with pytest.raises(dtomo.DtomoError, match=message):
            dtomo.open_volume(path, **options)


def test_the_plots_take_a_path_and_a_window(result):
    middle = np.asarray(result.x[4])
    for subject in (result, result.output, dtomo.open_volume(result.output)):
        image = plot.slices(subject, window=(0, 0.5)).axes[0].images[0]
        assert image.get_clim() == (0, 0.5)
        assert np.array_equal(image.get_array(), middle)
        assert np.allclose(plot.convergence(subject).axes[0].lines[0].get_ydata(), result.history["residual_norm"])
        counts, edges, _ = plot.histogram(subject, bins=20).axes[0].patches[0].get_data()
        assert np.array_equal(counts, np.histogram(np.asarray(result.x), edges)[0])
    left, right = (ax.images[0] for ax in plot.side_by_side(result.output, 3 * result.x, window="0:100%").axes[:2])
    assert left.get_clim() == right.get_clim() == pytest.approx((0, 3 * middle.max()))
    for window in ((1, 0), 5, ("low", "high")):
        with pytest.raises(dtomo.DtomoError, match="window must"):
            plot.slices(result, window=window)


def operators():
    yield dtomo.projector(SMALL)
    yield dtomo.projector(SMALL, model="fourier")
    yield dtomo.projector(dtomo.ConeBeam(np.arange(0, 360, 30), (4, 6), source_to_axis=30, source_to_detector=60))
    yield dtomo.matrix(np.random.default_rng(0).random((9, 5)), block_rows=4)
    yield dtomo.matrix(np.random.default_rng(0).random((9, 5))).T
    yield dtomo.blur(np.ones((3, 3)), (5, 6))


@pytest.mark.parametrize("A", list(operators()), ids=lambda A: type(A).__name__)
def test_scipy_takes_every_operator(A, random):
    L = aslinearoperator(A)
    x, y = random.random((A.shape[1], 2)), random.random((A.shape[0], 2))
    assert L.shape == A.shape
    assert relative(L @ x, A @ x) < 1e-5
    assert relative(L.T @ y[:, 0], A.T @ y[:, 0]) < 1e-5


@pytest.mark.parametrize("library", ["scipy", "pylops"])
def test_other_solvers_find_the_damped_solution_on_a_projector(library, random):
    A = dtomo.projector(SMALL)
    dense = A.to_scipy().toarray().astype(float)
    b = dense @ random.random(A.shape[1])
    if library == "scipy":
        x = lsqr(aslinearoperator(A), b, damp=2, atol=1e-7, btol=1e-7)[0]
    else:
        pylops = pytest.importorskip("pylops")
        x = pylops.optimization.basic.cgls(pylops.aslinearoperator(aslinearoperator(A)), b, damp=2, niter=40, tol=0)[0]
    assert relative(x, np.linalg.solve(dense.T @ dense + 4 * np.eye(A.shape[1]), dense.T @ b)) < 1e-4


@pytest.mark.parametrize("where", ["here", pytest.param("on workers", marks=pytest.mark.slow)])
def test_a_callback_sees_the_middle_slice_of_each_iterate(where, request):
    sinogram = disc_sinogram([(0, 0, 45, 0.02), (9, 4, 6, 0.03)]) * np.array([[1], [2], [3]], np.float32)
    options = {"geometry": geometry_of(sinogram, center=31.5), "stop": None, "mend": False}
    cluster = {"client": request.getfixturevalue("client")} if where == "on workers" else {}
    seen = []
    events = []

    def look(event):
        seen.append(event.middle_slice())
        events.append(event)

    result = dtomo.reconstruct(sinogram, **options, **cluster, max_iterations=3, callback=look)
    assert result.record["solved_shape"] != result.record["shape"]  # the slice is the result's, without the padding
    assert np.array_equal(seen[2], np.asarray(result.x[1]))
    assert relative(seen[0], np.asarray(dtomo.reconstruct(sinogram, **options, max_iterations=1).x[1])) < 1e-4
    assert json.loads(json.dumps(asdict(events[0])))["iteration"] == 1
    with pytest.raises(dtomo.DtomoError, match="inside the callback"):
        events[0].middle_slice()


def test_a_sinogram_that_was_changed_with_dask_keeps_its_unit():
    counts = counts_of(unlike_slices(2) / 50, dark=0)
    scan = dtomo.open_scan(counts, flats=20_000, angles=HALF_TURN, pixel_size=0.65, unit="um", bin=2)
    changed = scan.sinogram.map_blocks(lambda block: 2 * block)
    for geometry in (scan.geometry, scan.geometry.replace(center=15.5)):
        record = dtomo.reconstruct(changed, geometry=geometry, method="fbp").record
        assert (record["unit"], record["voxel_size"]) == ("micrometer", [1.3] * 3)
    assert dtomo.open_scan(changed, geometry=scan.geometry, unit="mm").unit == "millimeter"


def test_an_option_takes_the_text_of_its_flag():
    p = unlike_slices(1) / 50
    scan = dtomo.open_scan(p, angles=HALF_TURN, signal="line-integrals", beam_hardening="1,0.1")
    assert relative(np.asarray(scan.sinogram), p + 0.1 * p**2) < 1e-6
    assert dtomo.solve(np.eye(2), [-1.0, 1.0], method="sirt", bounds="0:").x[0] == 0
