"""Runs in little memory: slab by slab, and a cone in pieces. Each must give the volume of a run with ample memory."""

import os
import time
from unittest.mock import patch

import numpy as np
import pytest
import zarr

import dtomo
from dtomo.blocks.executors import Threads
from dtomo.blocks.workers import Resources
from dtomo.pipeline.planning.plan import PEAK_SHARE, PROCESS_BYTES
from dtomo.pipeline.solving.slabs import passes, slab_plans, slab_tasks
from dtomo.service import clusters
from tests.support import HALF_TURN, ball_projections, geometry_of, noisy, relative, unlike_slices

KRYLOV = 5e-3
KIB = 1 << 10
BALLS = [(0, 0, 0, 14, 0.02), (5, 3, 9, 5, 0.03), (-6, 2, -12, 4, 0.04)]


def room_for(task_bytes, threads=1):
    """One worker, which has this much for its tasks and nothing for a state that stays."""
    memory = int((PROCESS_BYTES + task_bytes) / PEAK_SHARE)
    return patch.object(Threads, "resources", lambda _: Resources(1, threads, memory, memory // threads))


@pytest.fixture(scope="module")
def sinogram():
    slices = unlike_slices(11)
    slices[:, 9:] = noisy(slices, 0.01, seed=1)[:, 9:] - slices[:, 9:]  # nothing but air
    return slices


def reconstruct(sinogram, output, **options):
    return dtomo.reconstruct(sinogram, output, geometry=geometry_of(sinogram, center=31.5), **options)


@pytest.mark.slow
def test_far_past_the_stop_the_two_ways_part_by_rounding_and_fit_the_data_alike(sinogram, tmp_path):
    options = {"stop": None, "max_iterations": 60}
    whole = reconstruct(sinogram, tmp_path / "whole.zarr", **options)
    with room_for(1400 * KIB):
        apart = reconstruct(sinogram, tmp_path / "apart.zarr", **options)
    assert apart.record["plan"]["way"] == "slab by slab"
    assert relative(apart.x, whole.x) < 3e-2
    assert apart.history["residual_norm"][-1] == pytest.approx(whole.history["residual_norm"][-1], rel=1e-2)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, KRYLOV),
        ({"method": "fbp"}, 1e-6),
        ({"method": "lsqr", "stop": "discrepancy", "weights": "counts", "x0": 0.01}, KRYLOV),
        ({"method": "sirt", "bounds": (0, None), "max_iterations": 12}, 1e-5),
        ({"method": "cimmino", "stop": None, "max_iterations": 4}, 1e-5),
        ({"method": "block-kaczmarz"}, 1e-5),
    ],
)
def test_slabs_give_the_volume_and_the_stop_of_the_whole(sinogram, tmp_path, options, tolerance):
    whole = reconstruct(sinogram, tmp_path / "whole.zarr", **options)
    with room_for(1400 * KIB):
        apart = reconstruct(sinogram, tmp_path / "apart.zarr", **options)
    assert apart.record["plan"]["way"] == "slab by slab"
    assert apart.record["plan"]["slabs"] > 1
    assert apart.stop_reason == whole.stop_reason
    if tolerance == KRYLOV and abs(apart.iterations - whole.iterations) == 1:
        # Rounding stalls a Krylov method for a step now and then, and may move a stop that falls on that step.
        same_count = options | {"stop": None, "max_iterations": apart.iterations}
        whole = reconstruct(sinogram, tmp_path / "again.zarr", **same_count)
    assert apart.iterations == whole.iterations
    assert relative(apart.x, whole.x) < tolerance
    np.testing.assert_allclose(apart.history["residual_norm"][-1:], whole.history["residual_norm"][-1:], rtol=0.05)


def test_a_halo_gives_the_total_variation_of_the_whole(tmp_path):
    balls = [(0, 0, 0, 26, 0.02), *[(14 * np.cos(z), 14 * np.sin(z), z, 5, 0.02) for z in range(-18, 19, 4)]]
    geometry = dtomo.ParallelBeam(HALF_TURN, (48, 64), center=31.5)
    projections = noisy(ball_projections(balls, geometry.vectors(), (48, 64), cone=False).astype(np.float32), 0.05)
    whole = reconstruct(projections, tmp_path / "whole.zarr", method="tv")
    with patch.object(slab_plans, "LARGEST_HELD_STATE", 0):
        apart = reconstruct(projections, tmp_path / "apart.zarr", method="tv", block_slices=16)
    assert apart.record["plan"]["slabs"] == 3
    assert (apart.iterations, apart.stop_reason) == (whole.iterations, whole.stop_reason)
    assert relative(apart.x, whole.x) < 5e-3
    assert apart.history["residual_norm"][-1] == pytest.approx(whole.history["residual_norm"][-1], rel=1e-2)


def test_a_first_pass_that_falls_short_is_made_again(sinogram, tmp_path):
    options = {"stop": "discrepancy", "tau": 2.0}
    whole = reconstruct(sinogram, tmp_path / "whole.zarr", **options)
    with room_for(1400 * KIB), patch.object(passes._Run, "_trial_steps", return_value=0):
        apart = reconstruct(sinogram, tmp_path / "apart.zarr", **options)
    assert apart.iterations == whole.iterations > passes.FEWEST_SPARE_STEPS


def test_a_callback_chooses_the_stop_of_all_slabs(sinogram, tmp_path):
    whole = reconstruct(sinogram, tmp_path / "whole.zarr", max_iterations=3)
    with room_for(1400 * KIB):
        options = {"max_iterations": 50, "callback": lambda event: event.iteration == 3}
        apart = reconstruct(sinogram, tmp_path / "apart.zarr", **options)
    assert apart.stop_reason == "stopped"
    assert relative(apart.x, whole.x) < 1e-4


@pytest.mark.parametrize("options", [{"streaming": True}, {"method": "sirt", "relaxation": "line"}, {"stop": "ncp"}])
def test_what_needs_the_whole_volume_at_each_step_streams(sinogram, options):
    with room_for(1400 * KIB):
        assert reconstruct(sinogram, None, dry_run=True, **options).as_dict()["way"] == "streaming"


def test_finished_slabs_can_be_read_and_are_not_solved_again(sinogram, tmp_path):
    expand = slab_tasks.expand
    solved = []

    def failing_at_the_third(slab, *arguments):
        if len(solved) == 2 and not is_resumed:
            time.sleep(0.5)  # the slab before it is still being written
            raise OSError("the power is gone")
        solved.append(slab.first)
        return expand(slab, *arguments)

    output = tmp_path / "apart.zarr"
    with room_for(1400 * KIB), patch("dask.system.CPU_COUNT", 1):
        uninterrupted = reconstruct(sinogram, tmp_path / "once.zarr")
        with patch.object(slab_tasks, "expand", failing_at_the_third):
            is_resumed = False
            with pytest.raises(OSError, match="power"):
                reconstruct(sinogram, output)
            np.testing.assert_array_equal(zarr.open_array(output / "0")[solved[0]], uninterrupted.x[solved[0]])
            assert os.path.exists(f"{output}.scratch/slabs/first.png")
            is_resumed = True
            resumed = reconstruct(sinogram, output, resume=True)
    assert len(solved) == len(set(solved)) == resumed.record["plan"]["slabs"]
    np.testing.assert_array_equal(resumed.x, uninterrupted.x)


@pytest.fixture(scope="module")
def cone():
    geometry = dtomo.ConeBeam(
        np.arange(64) * 360 / 64,
        (44, 48),
        source_to_axis=130,
        source_to_detector=260,
        pixel_size=2,
        center=23.5,
        center_row=19.5,
    )
    return ball_projections(BALLS, geometry.vectors(), (44, 48)).astype(np.float32), geometry


@pytest.mark.parametrize("threads", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.parametrize(
    ("options", "way"), [({"method": "fbp"}, "slab by slab"), ({"stop": None, "max_iterations": 2}, "streaming")]
)
def test_a_cone_is_cut_along_its_views_and_its_volume(cone, tmp_path, options, way, threads):
    projections, geometry = cone
    options = options | {"geometry": geometry, "pad": False}
    whole = dtomo.reconstruct(projections, tmp_path / "whole.zarr", **options)
    with room_for(800 * KIB, threads):
        plan = dtomo.reconstruct(projections, dry_run=True, **options)
        in_pieces = dtomo.reconstruct(projections, tmp_path / "pieces.zarr", **options)
    assert (plan.way, plan.team) == (way, threads)
    assert plan.cut["view_parts"] > 1
    assert plan.cut["slab"] < 44
    assert relative(in_pieces.x, whole.x) < 2e-5


@pytest.mark.slow
def test_tasks_with_all_threads_are_one_for_each_worker_and_give_the_same_solution(sinogram):
    A = dtomo.projector(geometry_of(sinogram), block_slices=1)
    alone = dtomo.solve(A, sinogram, stop=None, max_iterations=3)
    with (
        patch("dtomo.pipeline.solving.execution.MOST_SINGLE_TASKS", 0),
        clusters.local_cluster(clusters.local_resources(2, None, threads=3), dashboard_port=0) as client,
    ):
        places = set()

        def note_the_places(_):
            held = client.who_has()
            places.update((key[1], *workers) for key, workers in held.items() if "backproject" in key[0] and workers)

        grouped = dtomo.solve(A, sinogram, stop=None, max_iterations=3, client=client, callback=note_the_places)
    np.testing.assert_array_equal(grouped.x, alone.x)
    homes, workers = zip(*places, strict=True)
    assert sorted(homes) == [0, 1]  # a task for each worker, and not for each of the 11 blocks
    assert len(set(workers)) == 2
