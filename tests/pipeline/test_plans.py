"""Plans for scans of full size, and what is said when there is no room."""

import re
import shutil
from unittest.mock import patch

import numpy as np
import pytest

import dtomo
from dtomo.blocks.workers import Resources, Worker
from dtomo.cli.progress import Clock
from dtomo.driver.setting_up import SolveInputs
from dtomo.pipeline.planning.planner import on_the_best_workers
from dtomo.pipeline.solving.slabs.slab_plans import plan_for_a_scan
from dtomo.solvers.compatibility import checked_for_method
from tests.support import geometry_of, unlike_slices

GIB = 1 << 30
MACHINES = [(1, 8, 32), (1, 32, 128), (16, 64, 128)]  # workers, and the threads and GiB of each


def parallel(side, views):
    return dtomo.ParallelBeam(np.linspace(0, 180, views), (side, side))


def cone(side, views):
    angles = np.linspace(0, 360, views, endpoint=False)
    return dtomo.ConeBeam(angles, (side, side), source_to_axis=2.8 * side, source_to_detector=5.6 * side, pixel_size=2)


def plan_for(geometry, workers, threads, memory, **options):
    blank = np.broadcast_to(np.float32(0), geometry.shape)
    limit = int(memory * GIB)
    return dtomo.reconstruct(
        blank, geometry=geometry, workers=workers, threads=threads, memory_limit=limit, dry_run=True, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("machine", MACHINES, ids=str)
@pytest.mark.parametrize("method", ["fbp", "cgls", "tv"])
@pytest.mark.parametrize(
    "geometry", [parallel(2560, 2001), cone(2000, 3142), cone(3072, 2400)], ids=lambda g: str(g.shape)
)
def test_full_size_scans_are_planned_on_ordinary_machines(geometry, method, machine):
    plan = plan_for(geometry, *machine, method=method).as_dict()
    workers, _, memory = machine
    assert plan["memory_bytes"] < 0.8 * workers * memory * GIB
    if method == "fbp" or not geometry.is_cone:
        assert plan["scratch_bytes"] <= 1.5 * 4 * np.prod(geometry.shape)


def test_a_refusal_names_the_least_memory_and_flags_that_fit():
    geometry = parallel(2560, 2001)
    with pytest.raises(dtomo.DtomoError, match="No plan fits") as refusal:
        plan_for(geometry, 1, 1, 0.52)
    message = str(refusal.value)
    least = float(re.search(r"needs about ([\d.]+) MiB", message)[1]) / 1024
    assert plan_for(geometry, 1, 1, 1.01 * least)
    with pytest.raises(dtomo.DtomoError):
        plan_for(geometry, 1, 1, 0.99 * least)
    assert plan_for(geometry, 1, 1, 0.52, bin=int(re.search(r"--bin (\d+)", message)[1]))


def test_a_run_that_the_disk_cannot_hold_is_refused_before_it_reads(tmp_path):
    sinogram = unlike_slices(2)
    nearly_full = shutil.disk_usage(tmp_path)._replace(free=4 * 2 * 64 * 64)  # the volume without its levels
    with (
        patch("shutil.disk_usage", return_value=nearly_full),
        pytest.raises(dtomo.DtomoError, match=r"at least .* free"),
    ):
        dtomo.reconstruct(sinogram, tmp_path / "out.zarr", geometry=geometry_of(sinogram))
    assert not list(tmp_path.iterdir())


def test_a_plan_keeps_the_names_of_the_first_release():
    plan = dtomo.solve(np.eye(3), np.ones(3), dry_run=True)
    assert plan.memory == plan.state + plan.task == plan.as_dict()["memory_bytes"]
    assert plan.scratch == plan.as_dict()["scratch_bytes"]


def test_a_quicker_core_shortens_the_iterations_but_not_the_start_or_the_disk():
    plan = plan_for(parallel(512, 400), 1, 2, 16)
    times = {}
    for slowness in 0.6, 1.0, 2.0:
        with patch("dtomo.pipeline.planning.plan.slowness", return_value=slowness):
            times[slowness] = plan.seconds
    assert 0.6 * times[1.0] < 0.99 * times[0.6] < times[0.6] < times[1.0]
    assert times[2.0] == pytest.approx(2 * times[1.0])


def test_the_time_left_follows_the_pace_since_the_run_was_resumed():
    clock = Clock()
    assert clock.seconds_left(0.5, now=100) is None
    assert clock.seconds_left(0.6, now=110) == 40
    assert clock.seconds_left(0.6, now=115) == 35


def crew(*memories, threads=1):
    return Resources.of([Worker(str(n), threads, int(gib * 2**30)) for n, gib in enumerate(memories)])


def plan_on(resources, geometry):
    inputs = SolveInputs(options=checked_for_method({"stop": None}))
    return on_the_best_workers(lambda some: plan_for_a_scan(dtomo.projector(geometry), inputs, some, None), resources)


def test_with_few_slices_each_worker_gets_slabs_of_its_own():
    angles = np.arange(0, 360, 2)
    cone = dtomo.ConeBeam(angles, (96, 256), source_to_axis=800, source_to_detector=1200)
    for geometry in dtomo.ParallelBeam(angles / 2, (96, 256)), cone:
        assert plan_on(crew(2, 2, 2), geometry).operator.cut == {"slab": 32, "parts": 1}


def test_a_worker_that_cannot_help_is_left_out_and_what_it_holds_idle_counts():
    geometry = dtomo.ParallelBeam(np.arange(180), (960, 256))
    assert plan_on(crew(4, 4, 0.3), geometry).resources.workers == 2
    assert plan_on(crew(0.7), geometry)
    with pytest.raises(dtomo.DtomoError, match="--memory-limit"):
        plan_on(Resources.of([Worker("bloated", 1, 700 << 20, resting_bytes=600 << 20)]), geometry)
