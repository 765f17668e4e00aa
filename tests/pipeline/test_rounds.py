"""Total variation in rounds, against analytic foams, and the same in every way of running."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from scipy import ndimage

import dtomo
from benchmarks.foam import measured
from dtomo.blocks.executors import Threads
from dtomo.blocks.workers import Resources
from dtomo.pipeline.solving.slabs.cone_rounds import ConeRounds
from dtomo.solvers.total_variation import fbp_denoiser
from tests.estimation.test_tuning import cone, foam, parallel, volume
from tests.pipeline.test_slabs import KIB, room_for
from tests.support import radii, relative

GIB = 1 << 30


@cache
def scan(beam, views, rows, columns, photons=1000):
    geometry, exact, truth = foam(beam, views, rows, columns)
    return geometry, measured(exact, photons), truth


def tv(b, geometry, output=None, **options):
    return dtomo.reconstruct(b, output, geometry=geometry, method="tv", **options)


def test_rounds_beat_fbp_and_can_be_given_again():
    geometry, b, truth = scan(parallel, 150, 6, 96)
    found = tv(b, geometry)
    fbp = min(relative(volume(b, geometry, method="fbp", filter=window), truth) for window in ("ramp", "hann"))
    assert relative(np.asarray(found.x), truth) < 0.6 * fbp
    summary = found.record
    assert found.iterations == summary["rounds"] <= 2
    again = tv(b, geometry, strength=summary["strength"], rounds=summary["rounds"])
    assert np.array_equal(np.asarray(again.x), np.asarray(found.x))


def test_iterations_can_be_given_again_too():
    geometry, b, _ = scan(parallel, 24, 4, 96)
    found = tv(b, geometry)
    assert found.record["rounds"] == 0
    again = tv(b, geometry, strength=found.record["strength"], rounds=0)
    assert np.array_equal(np.asarray(again.x), np.asarray(found.x))


def test_rounds_settle_near_the_minimiser():
    geometry, b, truth = scan(parallel, 150, 1, 96)
    strength = tv(b, geometry).record["strength"]
    minimiser = np.asarray(tv(b, geometry, strength=strength).x)
    settled = np.asarray(tv(b, geometry, strength=strength, rounds=30).x)
    assert relative(settled, minimiser) < 0.5 * relative(minimiser, truth)


def test_tiles_leave_no_seam(monkeypatch):
    geometry, b, truth = scan(parallel, 150, 6, 96)
    uncut = tv(b, geometry)
    monkeypatch.setattr(fbp_denoiser, "TILE", (3, 32, 32))
    summary = uncut.record
    tiled = tv(b, geometry, strength=summary["strength"], rounds=summary["rounds"])
    assert relative(np.asarray(tiled.x), np.asarray(uncut.x)) < 0.1 * relative(np.asarray(uncut.x), truth)


@pytest.mark.parametrize(
    "options", [{"weights": np.ones((150, 1, 96))}, {"x0": 0.01}, {"stop": None, "max_iterations": 3}]
)
def test_rounds_refuse_what_they_cannot_honour(options):
    geometry, b, _ = scan(parallel, 150, 1, 96)
    with pytest.raises(dtomo.DtomoError, match="Rounds"):
        tv(b, geometry, rounds=1, **options)


@pytest.mark.parametrize(("beam", "kib"), [(parallel, 9000), (cone, 9000)])
@pytest.mark.parametrize("rounds", [1, 3])
def test_slab_by_slab_gives_the_volume_of_ample_memory(beam, kib, rounds, tmp_path):
    geometry, b, _ = scan(beam, 90, 96, 64)
    options = {"strength": 0.3, "rounds": rounds}
    whole = tv(b, geometry, **options)
    with room_for(kib * KIB):
        slabs = tv(b, geometry, tmp_path / "slabs.zarr", **options)
    assert (whole.record["plan"]["way"], slabs.record["plan"]["way"]) == ("in memory", "slab by slab")
    assert relative(np.asarray(slabs.x), np.asarray(whole.x)) < 3e-3
    assert slabs.history["residual_norm"] == pytest.approx(whole.history["residual_norm"], rel=2e-3)
    assert slabs.iterations == rounds


@pytest.mark.slow
@pytest.mark.parametrize("task", ["improve", "project"])
def test_a_cone_resumes_in_the_middle_of_a_round(task, tmp_path):
    geometry, b, _ = scan(cone, 90, 96, 64)
    work = getattr(ConeRounds, task)
    calls = []

    def failing_once(self, number, *arguments):
        calls.append(number)
        if calls.count(2) == 2 and number == 2:
            raise OSError("the power is gone")
        return work(self, number, *arguments)

    options = {"strength": 0.3, "rounds": 3}
    with room_for(9000 * KIB), patch("dask.system.CPU_COUNT", 1):
        once = tv(b, geometry, tmp_path / "once.zarr", **options)
        with patch.object(ConeRounds, task, failing_once):
            with pytest.raises(OSError, match="power"):
                tv(b, geometry, tmp_path / "twice.zarr", **options)
            before = len(calls)
            twice = tv(b, geometry, tmp_path / "twice.zarr", resume=True, **options)
    assert 1 not in calls[before:]
    assert np.array_equal(np.asarray(twice.x), np.asarray(once.x))


def test_a_cluster_gives_the_same_rounds(client, tmp_path):
    geometry, b, _ = scan(cone, 90, 14, 64)
    here = tv(b, geometry)
    there = tv(b, geometry, tmp_path / "there.zarr", client=client)
    assert relative(np.asarray(there.x), np.asarray(here.x)) < 1e-5


def test_a_laboratory_scan_is_planned_at_little_more_than_fdk(tmp_path):
    geometry = cone(3142, 2000, 2000)
    b = np.broadcast_to(np.float32(0), geometry.shape)
    with patch.object(Threads, "resources", lambda _: Resources(1, 16, 64 * GIB, 4 * GIB)):
        fdk, in_rounds = (
            dtomo.reconstruct(b, tmp_path / "v.zarr", geometry=geometry, method=method, dry_run=True)
            for method in ("fbp", "tv")
        )
    assert in_rounds.seconds < 5.5 * fdk.seconds  # two FDKs and a projection in bands, on a fifth more slices
    assert in_rounds.scratch_bytes < 3 * 4 * b.size


def test_an_offset_scan_and_a_wide_object_run_in_rounds():
    whole, exact, truth = foam(parallel, 150, 2, 96)
    full_turn = measured(np.concatenate([exact, exact[..., ::-1]]), 1000)
    offset = dtomo.ParallelBeam(np.arange(300) * 1.2, (2, 60), center=47.5)
    wide = whole.replace(detector_shape=(2, 64), center=31.5)
    for geometry, b, size in ((offset, full_turn[..., :60], 96), (wide, full_turn[:150, :, 16:80], 64)):
        result = tv(b, geometry, volume_shape=(2, size, size))
        seen = radii(size) < 0.4 * size
        rim = (96 - size) // 2
        inside = truth[:, rim : 96 - rim, rim : 96 - rim][:, seen]
        fbp = volume(b, geometry, method="fbp", filter="hann", volume_shape=(2, size, size))[:, seen]
        assert result.record["rounds"]
        assert np.std(np.asarray(result.x)[:, seen] - inside) < 0.8 * np.std(fbp - inside)


def test_a_count_is_not_called_convergence():
    geometry, b, _ = scan(parallel, 150, 1, 96)
    counted = tv(b, geometry)
    assert counted.stop_reason == "plateau"
    assert "levelled off" not in repr(counted) and "round" in repr(counted)

    strength = counted.record["strength"]
    assert tv(b, geometry, strength=strength).stop_reason == "converged"
    with patch("dtomo.estimation.tuning.tv_trials.MOST_STEPS_TO_THE_MINIMISER", 9), pytest.warns(match="minimiser"):
        assert tv(b, geometry, strength=strength).stop_reason == "plateau"


def rods(columns, views, noise, blur):
    """A weak cylinder with rods of one material, and noise that the scintillator has blurred."""
    angles = np.arange(views) * 360 / views
    places = np.array([(-0.2, -0.08, 0.05), (0.08, -0.2, 0.04), (-0.09, 0.18, 0.07)]) * columns
    u = np.arange(columns) - (columns - 1) / 2
    turn = np.radians(angles)[:, None]
    exact = 0
    for x, y, radius, value in [(0, 0, 0.4 * columns, 0.2), *((*place, 1) for place in places)]:
        distance = u - x * np.cos(turn) + y * np.sin(turn)
        exact = exact + 2 * value / columns * np.sqrt(np.maximum(radius**2 - distance**2, 0))
    grain = ndimage.gaussian_filter1d(np.random.default_rng(1).normal(size=exact.shape), 0.6)
    b = ndimage.gaussian_filter1d(exact, blur) + noise * grain / grain.std()
    y, x = np.meshgrid(u, u, indexing="ij")
    cores = [np.hypot(x - x0, y - y0) < 0.5 * radius for x0, y0, radius in places]
    return parallel(views, 1, columns, 360), b.astype("f4")[:, None], cores


def test_the_default_gives_equal_rods_equal_values_in_a_noisy_scan():
    geometry, b, cores = rods(300, 400, noise=0.012, blur=1.0)
    x = volume(b, geometry)[0] * 300
    values = np.array([x[core].mean() for core in cores]) / 1.2
    assert np.ptp(values) < 0.08 and abs(values - 1).max() < 0.08


def test_tv_is_calmer_than_fbp_with_many_views_and_little_noise():
    geometry, b, _ = rods(128, 900, noise=1e-4, blur=0.1)
    even = radii(128) < 8
    assert volume(b, geometry, method="tv")[0, even].std() < volume(b, geometry, method="fbp")[0, even].std()


def test_a_fine_texture_is_not_taken_for_grain():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(384, 384)), 3.6)
    fine = (radii(384) < 165) * (1 + 0.2 * texture / texture.std()) * 0.012
    shadows = np.asarray(dtomo.projector(parallel(200, 1, 384)) @ fine[None].astype("f4"))
    b = measured(shadows.reshape(200, 1, 128, 3).mean(axis=3) / 3, 1e6)
    truth = fine.reshape(1, 128, 3, 128, 3).mean(axis=(2, 4))
    geometry = parallel(200, 1, 128)
    by_fbp = relative(volume(b, geometry, method="fbp"), truth)
    assert relative(volume(b, geometry, method="tv"), truth) < 0.75 * by_fbp


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_real_molar_is_calmer_than_by_fbp_far_from_the_pilots_rows_too(reference):
    scan = dtomo.open_scan(
        reference / "data/lab-molar/frames",
        angles="0:240",
        source_to_axis=260,
        source_to_detector=364,
        pixel_size=0.747,
        beam_hardening="auto",
    )
    fbp, calmed = (np.asarray(dtomo.reconstruct(scan, method=method).x) for method in ("fbp", "tv"))
    smooth = ndimage.gaussian_filter(fbp, 1.0)
    lowest = ndimage.minimum_filter(smooth, 5)
    margin = 0.2 * np.percentile(smooth[75], 99.5)
    is_even = (lowest > margin) & (ndimage.maximum_filter(smooth, 5) - lowest < margin)
    for first in range(30, 130, 20):
        slab = slice(first, first + 20)
        before, after = (x[slab] - ndimage.uniform_filter(x[slab], (1, 3, 3)) for x in (fbp, calmed))
        assert after[is_even[slab]].std() < before[is_even[slab]].std()
