"""What the pilot decides, judged against analytic foams and real scans."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import dtomo
from benchmarks.foam import Foam, measured
from dtomo.blocks.executors import Immediate
from dtomo.driver.control import Control
from dtomo.driver.setting_up import Execution, SolveInputs
from dtomo.estimation.tuning import rows as pilot_rows
from dtomo.geometry import rebinning
from dtomo.pipeline.preparation import tuned
from dtomo.pipeline.session import Session
from dtomo.pipeline.solving.linear_system import solve_system
from dtomo.solvers.compatibility import checked_for_method
from dtomo.solvers.total_variation.tv import TotalVariation
from tests.support import radii, relative


def parallel(views, rows, columns, span=180):
    return dtomo.ParallelBeam(np.arange(views) * span / views, (rows, columns), center=(columns - 1) / 2)


def cone(views, rows, columns, span=360):
    distances = {"source_to_axis": 2.8 * columns, "source_to_detector": 5.6 * columns}
    angles = np.arange(views) * span / views
    return dtomo.ConeBeam(angles, (rows, columns), center=(columns - 1) / 2, pixel_size=2, **distances)


@cache
def foam(beam, views, rows, columns, clouds=0):
    geometry = beam(views, rows, columns)
    grid = geometry.grid()
    phantom = Foam.filling(grid, balls=columns * 3 // 4, clouds=clouds)
    value = 1.6 / columns
    return geometry, phantom.projections(geometry) * value, phantom.volume(grid) * value


def volume(b, geometry, **options):
    return np.asarray(dtomo.reconstruct(b, geometry=geometry, **options).x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("views", "photons", "blur", "clouds", "share", "most_iterations"),
    [
        (300, 300, 0, 0, 0.55, 20),
        (300, 1e4, 0.8, 0, 0.55, 20),
        (60, 2000, 0.7, 0, 0.55, 40),
        (300, 1e4, 0, 40, 0.65, 20),
    ],
)
def test_on_a_foam_tv_halves_the_error_and_the_default_stops_well(views, photons, blur, clouds, share, most_iterations):
    geometry, exact, truth = foam(parallel, views, 6, 200, clouds)
    b = measured(exact, photons, blur)
    A = dtomo.projector(geometry, model="fourier")
    fbp = min(relative(dtomo.solve(A, b, method="fbp", filter=window).x, truth) for window in ("ramp", "hann"))
    tv = dtomo.reconstruct(b, geometry=geometry, model="fourier", method="tv")
    assert relative(np.asarray(tv.x), truth) < share * fbp
    assert tv.iterations <= most_iterations

    default = dtomo.reconstruct(b, geometry=geometry, model="fourier", truth=truth)
    limit = default.iterations + 3
    further = dtomo.reconstruct(b, geometry=geometry, model="fourier", truth=truth, noise_norm=0, max_iterations=limit)
    assert default.history["error"][-1] < 1.1 * further.history["error"].min()
    assert relative(np.asarray(tv.x), truth) < 0.7 * default.history["error"][-1]
    assert "--method tv" in default.record["hint"]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["as it is", "rebinned", "one row"])
def test_tv_beats_fdk_in_a_cone_however_the_pilot_takes_it(way, monkeypatch):
    if way != "as it is":
        monkeypatch.setattr(pilot_rows, "QUICK_SAMPLES", 0)
    if way == "one row":
        monkeypatch.setattr(pilot_rows, "MOST_PIXELS_BETWEEN_VIEWS", 0)
    geometry, exact, truth = foam(cone, 90, 14, 64)
    b = measured(exact, 300)
    fdk = volume(b, geometry, method="fbp", filter="hann")
    # Each way leaves 0.54 to 0.60 of FDK's error, as the noise sways the strength that held-out views choose.
    assert relative(volume(b, geometry, method="tv")[3:-3], truth[3:-3]) < 0.61 * relative(fdk[3:-3], truth[3:-3])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [2, 4])
def test_exact_data_are_not_smoothed_away_and_draw_no_warning(rows):
    geometry = parallel(90, rows, 64)
    b = dtomo.problems.shepp_logan_projections(geometry)
    truth = dtomo.problems.shepp_logan((rows, 64, 64))
    tv, fbp = (relative(volume(b, geometry, method=method), truth) for method in ("tv", "fbp"))
    assert tv < fbp


@pytest.mark.slow
def test_noise_that_columns_share_is_not_missed():
    _, exact, _ = foam(parallel, 60, 2, 64)
    exact = np.pad(exact, ((0, 0), (0, 0), (8, 8)))
    # Neighbouring columns show 0.56 of shared noise. `CAUTION` makes that up to only 0.94, lest a run stop early.
    # Chance adds 0.02 to 0.03 either way.
    for blur, tolerance in ((0, 0.06), (0.7, 0.12)):
        noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.1, exact.shape), (0, 0, blur))
        result = dtomo.solve(dtomo.projector(parallel(60, 2, 80)), exact + noise)
        assert result.noise_norm == pytest.approx(np.linalg.norm(noise), rel=tolerance)


@pytest.mark.slow
def test_held_out_views_stop_a_fan_whose_shared_noise_shows_in_no_air():
    geometry, exact, truth = foam(cone, 120, 1, 96)
    b = measured(exact, 300, 0.7)
    A = dtomo.projector(geometry)
    best = dtomo.solve(A, b, stop=None, max_iterations=15, truth=truth).history["error"].min()
    assert relative(dtomo.solve(A, b).x, truth) < 1.1 * best


@pytest.mark.parametrize(("beam", "views", "span"), [(parallel, 41, 120), (parallel, 90, 90), (cone, 90, 90)])
def test_a_missing_wedge_does_not_stop_a_run_early(beam, views, span):
    geometry = beam(views, 1, 96, span)
    phantom = Foam.filling(geometry.grid(), balls=8)
    b = measured(phantom.projections(geometry) * 0.015, 1e4)
    truth = phantom.volume(geometry.grid())[:, 4:-4, 4:-4] * 0.015
    default, *fixed = (
        relative(volume(b, geometry, volume_shape=truth.shape[1:], **options), truth)
        for options in ({}, *({"noise_norm": 0, "max_iterations": steps} for steps in (5, 10, 20)))
    )
    assert default < 1.15 * min(fixed)


def shadow_of(image, geometry):
    """From a grid twice as fine, and as wide as the image is."""
    return dtomo.projector(geometry, volume_shape=image.shape, voxel_size=0.5) @ image[None]


@pytest.mark.parametrize("method", ["cgls", pytest.param("tv", marks=pytest.mark.slow)])
def test_inconsistent_data_leave_no_ghosts(method):
    geometry = parallel(90, 1, 64)
    image = np.zeros((128, 128))
    image[40:88, 16:112] = 0.05
    exact = shadow_of(image, geometry)
    b = exact - 0.08 * exact**2 + np.random.default_rng(0).normal(0, 0.005, exact.shape)
    x = volume(b, geometry, method=method)[0]
    assert abs(ndimage.gaussian_filter(x, 1))[radii(64) > 30].max() < 0.1 * x[32, 32]


def test_an_object_whose_tips_leave_the_view_keeps_them():
    geometry = parallel(90, 1, 48)
    along = np.arange(96)
    image = (abs(along[:, None] - along) < 5) * 0.05 + (radii(96) < 20) * 0.1  # a diagonal bar, through a disc
    x = volume(shadow_of(image, geometry), geometry, pad=False)[0]
    assert x[4, 4] > 0.03


def test_a_small_object_among_empty_rows_is_not_stopped_early():
    _, exact, truth = foam(parallel, 60, 2, 64)
    b = np.pad(exact, ((0, 0), (1, 21), (0, 0))) + np.random.default_rng(0).normal(0, 0.003, (60, 24, 64))
    A = dtomo.projector(parallel(60, 24, 64))
    after_seven_steps = dtomo.solve(A, b, stop=None, max_iterations=7).x
    assert relative(dtomo.solve(A, b).x[1:3], truth) < relative(after_seven_steps[1:3], truth)


@pytest.mark.parametrize("span", [360, 230])
def test_a_rebinned_fan_has_the_parallel_shadows(span):
    fan = cone(span, 1, 64, span).replace(center=30.2)
    phantom = Foam.filling(cone(1, 1, 56).grid(), balls=12)
    geometry, rebinned, weights = rebinning.as_parallel(fan, phantom.projections(fan), None)
    assert weights is None
    assert relative(rebinned, phantom.projections(geometry)) < 0.03


@pytest.mark.slow
def test_smoothing_scales_the_strength_and_the_cut_changes_nothing():
    geometry, exact, _ = foam(parallel, 40, 12, 48)
    b = measured(exact, 500)
    plain, cut, calm = (
        dtomo.reconstruct(b, geometry=geometry, method="tv", **options)
        for options in ({}, {"block_slices": 2}, {"smoothing": 3})
    )
    assert relative(np.asarray(cut.x), np.asarray(plain.x)) < 1e-5
    assert calm.history["strength"][0] == pytest.approx(3 * plain.history["strength"][0], rel=1e-3)  # four digits


@pytest.mark.slow
@pytest.mark.parametrize(("views", "photons"), [(90, 200), (20, 1e4)])
def test_a_halo_is_enough_for_a_slab(views, photons):
    geometry, exact, _ = foam(parallel, views, 40, 64)
    b = measured(exact, photons)
    whole = dtomo.reconstruct(b, geometry=geometry, method="tv", rounds=0)
    assert whole.record["plan"]["way"] == "in memory"
    part = solved_alone(b, geometry, slice(18 - TotalVariation.halo, 22 + TotalVariation.halo))
    assert relative(part[TotalVariation.halo : -TotalVariation.halo], np.asarray(whole.x[18:22])) < 3e-3


def solved_alone(b, geometry, rows):
    """Some rows, with what the pilot decides for all."""
    executor = Immediate()
    A = dtomo.projector(geometry)
    part = Execution(A.for_slices(rows), executor, executor.evaluate, None, Control())
    given = SolveInputs(options=checked_for_method({"method": "tv", "rounds": 0}))
    inputs = tuned(given, b, A, Session(Control(), executor), None, may_confine=True)
    return executor.to_numpy(solve_system(part, b[:, rows], inputs)[0])


@pytest.mark.slow
def test_on_a_thinned_real_fan_scan_both_are_calmer_than_fbp(reference):
    path = reference / "data/htc2022-fanbeam/htc2022_ta_full.mat"
    fbp, default, tv = (
        np.asarray(dtomo.reconstruct(path, views="::6", bin=2, method=method).x)[0] for method in ("fbp", "cgls", "tv")
    )
    smooth = ndimage.gaussian_filter(fbp, 2)
    # Beyond the reach of the blur below, which would count an edge as noise.
    acrylic = ndimage.binary_erosion(smooth > 0.5 * smooth.max(), iterations=8)
    noise_of_fbp, noise_of_default, noise_of_tv = (
        (image - ndimage.gaussian_filter(image, 3))[acrylic].std() for image in (fbp, default, tv)
    )
    assert noise_of_default < noise_of_fbp
    assert noise_of_tv < 0.5 * noise_of_fbp
    assert np.corrcoef(ndimage.gaussian_filter(tv, 2).ravel(), smooth.ravel())[0, 1] > 0.99
