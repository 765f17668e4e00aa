"""Whole runs with the Fourier model, beside the same runs with Joseph's."""

import json

import numpy as np
import pytest

import dtomo
from dtomo.operators import choosing
from tests.driver.test_resuming import interrupted
from tests.support import LUMPY, disc_image, disc_sinogram, geometry_of, noisy, radii, relative

SINOGRAM = noisy(np.concatenate([disc_sinogram(LUMPY)] * 2, axis=1), 0.01)
GEOMETRY = geometry_of(SINOGRAM, center=31.5)
SIMULTANEOUS = ["sirt", "landweber", "cimmino", "cav", "drop"]


def both(sinogram=SINOGRAM, geometry=GEOMETRY, **options):
    return [dtomo.reconstruct(sinogram, geometry=geometry, model=model, **options) for model in ("joseph", "fourier")]


@pytest.fixture
def fourier_seems_quicker(monkeypatch):
    monkeypatch.setattr(choosing, "CLEARLY_QUICKER", 0)
    monkeypatch.setattr(choosing, "WORTH_SAVING_SECONDS", -np.inf)


@pytest.mark.parametrize("method", ["cgls", "lsqr", "hybrid-lsqr", "tv", "fbp", *SIMULTANEOUS])
def test_a_method_comes_as_near_to_the_object(method):
    options = {} if method == "fbp" else {"max_iterations": 60}
    joseph, fourier = both(method=method, **options)
    assert fourier.record["model"] == "fourier"
    assert relative(fourier.x[1], disc_image(LUMPY)) < 1.1 * relative(joseph.x[1], disc_image(LUMPY))
    assert relative(fourier.x, joseph.x) < 0.04


def awkward_scans():
    random = np.random.default_rng(0)
    full_turn = np.arange(120) * 3.0
    offset = disc_sinogram(LUMPY, full_turn, 40, center=8.3)
    wedge = np.arange(-60, 61, 3.0)
    tilts = disc_sinogram(LUMPY, wedge)
    narrow = disc_sinogram(LUMPY, columns=32)
    return {
        "offset axis": (offset, geometry_of(offset, full_turn, center=8.3), {}),
        "wedge": (tilts, geometry_of(tilts, wedge, center=31.5), {"volume_shape": (1, 56, 90)}),
        "wide object": (narrow, geometry_of(narrow, center=15.5), {}),
        "small grid": (SINOGRAM, GEOMETRY, {"volume_shape": (2, 100, 100), "voxel_size": (1, 0.5, 0.5)}),
        "mask": (SINOGRAM, GEOMETRY, {"mask": random.random(SINOGRAM.shape) < 0.5}),
        "weights": (SINOGRAM, GEOMETRY, {"weights": np.exp(random.normal(0, 1, SINOGRAM.shape))}),
    }


@pytest.mark.parametrize("method", ["sirt", "cimmino", "cav", "drop"])
@pytest.mark.parametrize("name", awkward_scans())
@pytest.mark.slow
def test_methods_that_divide_by_sums_converge_on_awkward_scans(name, method):
    sinogram, geometry, options = awkward_scans()[name]
    joseph, fourier = both(sinogram, geometry, method=method, stop=None, max_iterations=80, **options)
    noise_norm = 0.01 * np.linalg.norm(sinogram)
    assert fourier.history["residual_norm"][-1] < max(2 * joseph.history["residual_norm"][-1], noise_norm)
    assert relative(fourier.x, joseph.x) < 0.1


@pytest.mark.slow
def test_the_sampler_gives_the_same_posterior():
    joseph, fourier = (
        dtomo.sample_scan(SINOGRAM[:, :1], geometry=geometry_of(SINOGRAM[:, :1], center=31.5), samples=32, model=model)
        for model in ("joseph", "fourier")
    )
    inside = radii(64) < 28
    assert fourier.record["model"] == "fourier"
    assert relative(fourier.map, disc_image(LUMPY)) < 1.1 * relative(joseph.map, disc_image(LUMPY))
    assert float(fourier.std[0][inside].mean()) == pytest.approx(float(joseph.std[0][inside].mean()), rel=0.15)


@pytest.mark.parametrize(
    "options",
    [{"method": "kaczmarz"}, {"method": "block-kaczmarz"}, {"method": "sirt", "approximation": "path-length"}],
    ids=lambda options: options["method"],
)
def test_a_method_that_needs_rows_keeps_joseph_or_says_why(options, fourier_seems_quicker):
    assert dtomo.reconstruct(SINOGRAM, geometry=GEOMETRY, max_iterations=1, **options).record["model"] == "joseph"
    with pytest.raises(dtomo.DtomoError, match=r"cannot use model='fourier': it"):
        dtomo.reconstruct(SINOGRAM, geometry=GEOMETRY, model="fourier", **options)
    with pytest.raises(dtomo.DtomoError, match=r"cannot use model='fourier': it"):
        dtomo.solve(dtomo.projector(GEOMETRY, model="fourier"), SINOGRAM, **options)


def test_the_plan_names_the_model():
    geometry = dtomo.ParallelBeam(np.arange(1800) / 10, (32, 2048), center=1023.5)
    plan = dtomo.reconstruct(np.broadcast_to(np.float32(0), geometry.shape), geometry=geometry, dry_run=True)
    assert plan.as_dict()["model"] == "fourier"
    assert "Model      fourier" in str(plan)


def run_to(output, **options):
    return dtomo.reconstruct(SINOGRAM, output, geometry=GEOMETRY, stop=None, max_iterations=6, **options)


def test_a_resumed_run_keeps_its_model(tmp_path, monkeypatch, request):
    interrupted(monkeypatch, 3, lambda: run_to(tmp_path / "x.zarr"))
    request.getfixturevalue("fourier_seems_quicker")
    with pytest.raises(dtomo.DtomoError, match="model"):
        run_to(tmp_path / "x.zarr", resume=True, model="fourier")
    resumed = run_to(tmp_path / "x.zarr", resume=True)
    assert resumed.record["model"] == "joseph"
    assert run_to(tmp_path / "new.zarr").record["model"] == "fourier"
    np.testing.assert_array_equal(resumed.x, run_to(tmp_path / "whole.zarr", model="joseph").x)


def test_a_fourier_run_is_resumed_to_the_same_bits(tmp_path, monkeypatch):
    interrupted(monkeypatch, 3, lambda: run_to(tmp_path / "x.zarr", model="fourier"))
    resumed = run_to(tmp_path / "x.zarr", resume=True, model="fourier")
    np.testing.assert_array_equal(resumed.x, run_to(tmp_path / "whole.zarr", model="fourier").x)
    header = json.loads((tmp_path / "x.zarr/zarr.json").read_text())
    assert header["attributes"]["dtomo"]["summary"]["model"] == "fourier"


def test_workers_give_what_threads_give(client, tmp_path):
    options = {"model": "fourier", "block_slices": 1}
    on_workers = run_to(tmp_path / "workers.zarr", client=client, **options)
    np.testing.assert_array_equal(on_workers.x, run_to(tmp_path / "threads.zarr", **options).x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "options"),
    [
        ("aps-tooth/tooth.h5", {}),
        ("dls-savu-tiff", {"angle_rows": "10:101"}),
        ("neutron-360-sino/sinogram_360_neutron_image.tif", {"angles": "0:360", "endpoint": True}),
    ],
    ids=["tooth", "savu", "neutrons"],
)
def test_real_scans_look_the_same(reference, path, options):
    joseph, fourier = both(reference / "data" / path, None, **options)
    assert fourier.center == joseph.center
    assert np.corrcoef(np.asarray(fourier.x).ravel(), np.asarray(joseph.x).ravel())[0, 1] > 0.995
