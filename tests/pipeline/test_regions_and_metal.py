"""What a coarse solve makes affordable: a box of the volume by itself, and the counts as weights."""

import numpy as np
import pytest

import dtomo
from dtomo.operators.choosing import make_projector
from tests.support import ball_projections, ball_volume, disc_image, disc_sinogram, relative

_RANDOM = np.random.default_rng(0)
BALLS = [(0, 0, 0, 56, 0.01), *((*_RANDOM.uniform(-32, 32, 2), _RANDOM.uniform(-4, 4), 5, 0.01) for _ in range(14))]
PARALLEL = dtomo.ParallelBeam(np.arange(150) * 1.2, (8, 128), center=65.0)
CONE = dtomo.ConeBeam(np.arange(180) * 2.0, (12, 128), source_to_axis=300, source_to_detector=600, pixel_size=2)
OFFSET = dtomo.ParallelBeam(np.arange(300) * 1.2, (4, 80), center=15.0)
BOX = np.s_[1:4, 34:50, 76:94]
REGION = "1:4,34:50,76:94"


def counts(geometry, photons=1e5):
    exact = ball_projections(BALLS, geometry.vectors(), geometry.detector_shape, geometry.is_cone)
    return {"scan": np.random.default_rng(1).poisson(photons * np.exp(-exact)), "flats": photons, "geometry": geometry}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("geometry", "options", "limit"),
    [
        (PARALLEL, {"method": "fbp"}, 1e-4),
        (PARALLEL, {"method": "tv", "rounds": 2}, 0.02),
        slow(CONE, {}, 0.02),
        slow(PARALLEL, {"method": "tv", "rounds": 1}, 0.02),
        slow(PARALLEL, {"method": "tv", "weights": "counts"}, 0.02),
        slow(OFFSET, {"method": "fbp"}, 1e-4),
        slow(CONE, {"method": "fbp"}, 1e-4),
        slow(CONE, {"method": "tv", "rounds": 2}, 0.02),
    ],
)
def test_a_region_has_the_values_of_the_whole(geometry, options, limit):
    scan = counts(geometry)
    whole = np.asarray(dtomo.reconstruct(**scan, **options).x)
    box = dtomo.reconstruct(**scan, **options, region=REGION)
    assert relative(np.asarray(box.x), whole[BOX]) < limit
    assert relative(np.asarray(box.x), ball_volume(BALLS, whole.shape)[BOX]) < 0.1
    assert max(box.record["solved_shape"][1:]) < 64
    assert not [notice for notice in box.notices if notice.startswith("Warning")]


@pytest.mark.parametrize("options", [{}, {"method": "sirt", "stop": None, "max_iterations": 3}])
def test_a_region_has_the_iterate_of_the_whole_where_the_stop_decides(options):
    scan = counts(PARALLEL, photons=2000)
    whole = np.asarray(dtomo.reconstruct(**scan, **options).x)
    assert relative(np.asarray(dtomo.reconstruct(**scan, **options, region=REGION).x), whole[BOX]) < 1e-4


@pytest.mark.parametrize("box", [np.s_[200:232, 60:100], np.s_[0:30, 350:384]])
def test_a_region_of_a_noisy_scan_has_the_model_of_the_whole(box, monkeypatch):
    monkeypatch.setattr("dtomo.operators.choosing.WORTH_SAVING_SECONDS", 0)  # as for a scan of many rows
    angles = np.arange(400) * 0.45
    exact = disc_sinogram([(0, 0, 170, 0.004)], angles, 384)
    scan = {"scan": np.random.default_rng(0).poisson(1e4 * np.exp(-exact)), "flats": 1e4, "angles": angles}
    whole = dtomo.reconstruct(**scan, method="fbp")
    part = dtomo.reconstruct(**scan, method="fbp", region=(slice(None), *box))
    assert part.record["model"] == whole.record["model"] == "fourier"
    assert np.std(np.asarray(part.x)[0] - np.asarray(whole.x)[0][box]) < 0.001 * 0.004


def test_the_fourier_model_of_a_box_is_matched_and_near_josephs():
    geometry = dtomo.ParallelBeam(np.arange(60) * 3.0, (1, 400))
    box = geometry.grid().part(np.s_[0:1, 10:50, 330:378])
    fourier, joseph = (make_projector(geometry, box, model=model) for model in ("fourier", "joseph"))
    x = np.outer(np.hanning(40), np.hanning(48))[None].astype(np.float32)
    y = np.random.default_rng(0).random(geometry.shape, np.float32)
    assert relative(fourier @ x, joseph @ x) < 0.005
    assert np.vdot(fourier @ x, y) == pytest.approx(np.vdot(x, fourier.T @ y), rel=1e-5)


def test_a_region_lies_where_it_does_in_the_whole(tmp_path):
    itk = pytest.importorskip("SimpleITK")
    scan = counts(PARALLEL) | {"method": "fbp"}
    dtomo.reconstruct(**scan, output=tmp_path / "whole.zarr")
    dtomo.reconstruct(**scan, output=tmp_path / "box.zarr", region=BOX)
    dtomo.export(tmp_path / "whole.zarr", tmp_path / "cut.nrrd", region=REGION)
    dtomo.export(tmp_path / "box.zarr", tmp_path / "box.nrrd")
    cut, box = (itk.ReadImage(tmp_path / name) for name in ("cut.nrrd", "box.nrrd"))
    assert (box.GetOrigin(), box.GetSize()) == (cut.GetOrigin(), cut.GetSize())
    for options, message in (
        ({"region": ":,0:500"}, "The y of --region"),
        ({"region": REGION, "series": 50}, "series"),
    ):
        with pytest.raises(dtomo.DtomoError, match=message):
            dtomo.reconstruct(**scan, **options)


def test_columns_that_cut_the_object_are_a_warning():
    with pytest.warns(UserWarning, match="--columns cuts through the object.*--region"):
        dtomo.reconstruct(**counts(PARALLEL), columns="48:80", method="fbp")


PORES = [(0, 0), (-8, 2), (9, -1), (0, 25), (35, -20)]
PLASTIC = [(0, 0, 55, 0.008), *((x, y, 2.5, -0.008) for x, y in PORES)]
SCREWS = [(x, 0, 6.5, 0.6) for x in (-22, 22)]


def with_screws(scale, discs=PLASTIC + SCREWS):
    discs = [(x * scale, y * scale, radius * scale, value / scale) for x, y, radius, value in discs]
    angles = np.arange(100 * scale) * 1.8 / scale
    exact = disc_sinogram(discs, angles, 128 * scale)
    scan = np.random.default_rng(1).poisson(2e4 * np.exp(-exact)).astype(np.float32)
    return {"scan": scan, "flats": 2e4, "angles": angles, "center": 64 * scale - 0.5}, discs


def test_metal_is_named_with_the_method_that_helps_and_its_time():
    record = dtomo.reconstruct(**with_screws(1)[0]).record
    (finding,) = record["findings"]
    assert finding["cause"] == "metal"
    assert "--method tv --weights counts" in finding["remedy"]
    assert "--weights counts" in record["hint"] and "would take about" in record["hint"]
    thick = [(x, y, radius, 6 * value) for x, y, radius, value in PLASTIC]
    assert not dtomo.reconstruct(**with_screws(1, thick)[0], method="fbp").record["findings"]


def test_a_pin_on_the_axis_is_metal_and_nothing_else():
    scan, _ = with_screws(1, [PLASTIC[0], (0, 0, 6.5, 0.6)])
    assert [finding["cause"] for finding in dtomo.reconstruct(**scan, method="fbp").record["findings"]] == ["metal"]


def test_metal_does_not_keep_another_fault_from_being_mended():
    scan, _ = with_screws(1)
    findings = dtomo.reconstruct(**scan | {"flats": 4e4}, method="fbp").record["findings"]
    assert [(finding["cause"], finding["mended"]) for finding in findings] == [("metal", False), ("beam-level", True)]


@pytest.mark.slow
def test_the_counts_cost_a_large_scan_only_rounds_and_show_all_pores(tmp_path):
    scan, discs = with_screws(6)
    result = dtomo.reconstruct(**scan, output=tmp_path / "part.zarr", method="tv", weights="counts")
    assert 1 <= result.record["rounds"] <= 3
    image = np.asarray(result.x)[0] * 6 / 0.008
    for x, y, radius, _ in discs[1:6]:
        assert image[disc_image([(x, y, radius / 2, 1)], 768, fine=1) > 0].mean() < 0.35
    between_the_screws = disc_image([(-24, 0, 5, 1), (26, 0, 5, 1)], 768, fine=1) > 0
    assert 0.6 < image[between_the_screws].mean() < 1.4
    again = dtomo.reconstruct(**scan, recipe=tmp_path / "part.zarr")
    assert relative(np.asarray(again.x), np.asarray(result.x)) < 1e-3


def test_the_plan_for_a_full_size_cone_with_metal_is_near_that_of_plain_tv():
    cone = dtomo.ConeBeam(np.arange(3142) * 360 / 3142, (2000, 2000), source_to_axis=6000, source_to_detector=12000)
    scan = {"scan": np.broadcast_to(np.float32(1), cone.shape), "geometry": cone, "method": "tv", "dry_run": True}
    assert dtomo.reconstruct(**scan, weights="counts").seconds < 1.2 * dtomo.reconstruct(**scan).seconds


@pytest.mark.slow
def test_workers_make_the_same_coarse_solves(client, tmp_path):
    scan = with_screws(1)[0] | {"method": "tv", "weights": "counts", "rounds": 2, "region": ":,50:70,55:75"}
    on_workers = dtomo.reconstruct(**scan, output=tmp_path / "box.zarr", client=client)
    assert relative(np.asarray(on_workers.x), np.asarray(dtomo.reconstruct(**scan).x)) < 1e-4
