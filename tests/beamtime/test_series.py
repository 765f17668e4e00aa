from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import dtomo
from dtomo.pipeline.jobs import series_job
from tests.beamtime.samples import HALF_TURN, projections, write
from tests.support import ball_volume, relative

SHAPE = 6, 48
STEPS = 4
ANGLES = np.arange(STEPS * len(HALF_TURN)) * 3.0
TIMES = {"exchange/timestamp": (5000 + 10.0 * np.arange(len(ANGLES)), "ms")}


def state(step):
    """A body that grows, with a grain that wanders."""
    return [(0, 0, 0, 11 + 3 * step, 0.01), (-6 + 4 * step, 3, 0, 4, 0.03)]


def growing(angles=ANGLES, steps=STEPS, **geometry):
    parts = np.split(angles, steps)
    return np.concatenate([projections(state(k), SHAPE, part, **geometry) for k, part in enumerate(parts)])


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return write(tmp_path_factory.mktemp("series") / "scan.h5", growing(off_the_middle=1.3), ANGLES, more=TIMES)


@pytest.fixture(scope="module")
def series(scan):
    return dtomo.reconstruct(scan, scan.with_name("series.zarr"), series="auto", method="tv")


def test_each_step_shows_its_own_state(series):
    assert series.center == pytest.approx(24.8, abs=0.1)
    for step in range(STEPS):
        assert relative(series.x[step], ball_volume(state(step), (6, 48, 48))) < 0.12
    assert not any(notice.startswith("Warning") for notice in series.notices)


def test_all_steps_have_one_axis_and_one_strength(scan, series):
    shared = {name: series.record[name] for name in ("center", "strength", "rounds")}
    alone = dtomo.reconstruct(scan, views="0:60", method="tv", **shared)
    assert relative(series.x[0], alone.x) < 0.01


def test_the_store_is_ome_zarr_with_the_times(series):
    group = zarr.open_group(series.output, mode="r")
    (image,) = group.attrs["ome"]["multiscales"]
    assert image["axes"][0] == {"name": "t", "type": "time", "unit": "second"}
    scale, translation = image["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"][0], translation["translation"][0]) == pytest.approx((0.6, 0.295))
    assert [step["time"] for step in series.record["steps"]] == pytest.approx(0.295 + 0.6 * np.arange(STEPS))
    assert (group.attrs["dtomo"]["format"], group["0"].metadata.dimension_names) == ("series", tuple("tzyx"))
    np.testing.assert_allclose(
        group["1"][...], group["0"][...].reshape(4, 3, 2, 24, 2, 24, 2).mean((2, 4, 6)), atol=1e-7
    )


def test_it_is_exported_as_a_hyperstack_or_a_file_a_step(series, tmp_path):
    dtomo.export(series, tmp_path / "all.tif")
    with tifffile.TiffFile(tmp_path / "all.tif") as tiff:
        about = tiff.imagej_metadata
        assert (about["frames"], about["slices"], about["finterval"]) == (STEPS, 6, pytest.approx(0.6))
        np.testing.assert_array_equal(tiff.asarray(), series.x)
    written = dtomo.export(series, tmp_path / "steps", dtype="uint16")
    stacks = np.array([tifffile.imread(path) for path in sorted((tmp_path / "steps").iterdir())])
    np.testing.assert_allclose(stacks * written["scale"] + written["offset"], series.x, atol=written["scale"])


def test_the_stored_version_1_opens(tmp_path):
    """Two steps of two slices of a disc with a radius of 3, whose value doubles."""
    dtomo.export(Path(__file__).parents[1] / "fixtures/version-1/series.zarr", tmp_path / "series.tif")
    masses = tifffile.imread(tmp_path / "series.tif").sum(axis=(1, 2, 3))
    assert masses == pytest.approx([2 * np.pi * 9 * value for value in (0.01, 0.02)], rel=0.05)


@pytest.mark.slow
def test_a_window_slides_and_all_steps_take_as_many_iterations(scan):
    result = dtomo.reconstruct(scan, series="60:70", views="10:240", remove_rings=True, weights=np.ones((230, *SHAPE)))
    assert [step["views"] for step in result.record["steps"]] == [[10, 70], [80, 140], [150, 210]]
    assert len({step["iterations"] for step in result.record["steps"]}) == 1
    assert "50 of the 230 views belong to no whole time step, and are left out." in result.notices


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        ({"off_the_middle": 14}, {}),
        ({"source": 150}, {"source_to_axis": 150, "source_to_detector": 300, "pixel_size": 2}),
    ],
)
def test_a_cone_and_an_offset_axis_take_whole_turns(geometry, options):
    result = dtomo.reconstruct(growing(steps=2, **geometry), angles=ANGLES, series="auto", method="fbp", **options)
    assert len(result.x) == 2
    assert relative(result.x[1], ball_volume(state(1), result.x.shape[1:])) < 0.15


def test_it_resumes_with_the_steps_that_are_left(scan, tmp_path, monkeypatch):
    options = {"series": 60, "method": "fbp"}
    whole = dtomo.reconstruct(scan, **options)
    run = series_job._Step.run
    begun = []

    def failing_at_the_third(step, session):
        begun.append(step.scan.views.start)
        if len(begun) == 3:
            raise dtomo.DtomoError("The power is gone.")
        return run(step, session)

    monkeypatch.setattr(series_job._Step, "run", failing_at_the_third)
    monkeypatch.setattr(series_job, "MOST_AT_ONCE", 1)
    with pytest.raises(dtomo.DtomoError, match="In time step 1: The power"):
        dtomo.reconstruct(scan, tmp_path / "s.zarr", **options)
    with pytest.raises(dtomo.DtomoError, match="series was"):
        dtomo.reconstruct(scan, tmp_path / "s.zarr", resume=True, **options | {"series": 80})
    monkeypatch.setattr("dtomo.store.files.are_on_one_mount", lambda *_: False)  # so that the rest is copied
    resumed = dtomo.reconstruct(scan, tmp_path / "s.zarr", resume=True, **options)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert (begun.count(0), begun.count(120)) == (1, 1)
    assert not (tmp_path / "s.zarr.scratch").exists()


def test_a_blank_step_is_named_and_does_not_decide(tmp_path):
    values = growing(off_the_middle=1.3)
    values[120:180] = 30
    with pytest.warns(UserWarning, match="time step 2: All views are blank"):
        result = dtomo.reconstruct(write(tmp_path / "scan.h5", values, ANGLES), series=60, method="fbp")
    assert result.center == pytest.approx(24.8, abs=0.1)
    assert not np.asarray(result.x[2]).any()


@pytest.mark.parametrize("steps", [2, 3, 4])
def test_the_warning_names_the_flag_and_counts_half_turns(steps):
    angles = ANGLES[: 60 * steps]
    with pytest.warns(UserWarning, match=f"{steps} sweeps.*--series auto.*--views 0:60 or --views 60:120"):
        dtomo.reconstruct(growing(angles, steps), angles=angles, method="fbp")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": "60:0"}, "series must be auto"),
        ({"series": 1.5}, "series must be auto"),
        ({"series": 500}, "has only 240"),
        ({"series": "auto", "views": "0:60"}, "only one sweep"),
        ({"series": 60, "callback": print}, "cannot honour callback"),
    ],
)
def test_what_is_refused(scan, options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.reconstruct(scan, **options)


@pytest.mark.slow
def test_a_cluster_gives_the_same_steps(scan, series, client):
    assert relative(dtomo.reconstruct(scan, series="auto", method="tv", client=client).x, series.x) < 1e-5
