"""A trial ends when its run is given up, in this process and on a worker."""

from concurrent.futures import CancelledError
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest

import dtomo
from dtomo.blocks.cluster import Cluster
from dtomo.blocks.executors import Threads
from dtomo.driver.control import Cancelled
from dtomo.driver.setting_up import SolveInputs
from dtomo.estimation.subscan import WeightedSinogram
from dtomo.estimation.tuning.deciding import decided
from dtomo.estimation.tuning.rows import trial_reader
from dtomo.solvers.compatibility import checked_for_method
from tests.support import geometry_of, noisy, unlike_slices, wait_until


@pytest.mark.parametrize("options", [{}, {"method": "tv"}, {"method": "tv", "rounds": 0}], ids=str)
def test_the_pilot_asks_at_every_step_whether_to_go_on(options):
    sinogram = noisy(unlike_slices(2), 0.05)
    A = dtomo.projector(geometry_of(sinogram, center=31.5))
    calls = count(1)

    def interrupt():
        if next(calls) == 5:  # which is after the FBPs that come before the first step
            raise Cancelled

    trial = trial_reader(WeightedSinogram(sinogram), A.geometry, A.grid, [0, 1], interrupt)()
    with pytest.raises(Cancelled) as raised:
        decided(trial, SolveInputs(options=checked_for_method(options), may_start_from_fbp=True))
    assert "iterate" in [entry.name for entry in raised.traceback]


def step_until_interrupted(interrupt, folder):
    Path(folder, "begun").touch()
    try:
        wait_until(interrupt, seconds=60)
    except (Cancelled, CancelledError):
        Path(folder, "interrupted").touch()
        raise


@pytest.mark.parametrize("where", ["threads", pytest.param("cluster", marks=pytest.mark.slow)])
def test_a_task_learns_that_its_run_was_given_up(where, request, tmp_path):
    def give_up_once_begun():
        if (tmp_path / "begun").exists():
            raise Cancelled

    executor = Threads() if where == "threads" else Cluster(client=request.getfixturevalue("client"))
    executor = replace(executor, interrupt=give_up_once_begun)
    with pytest.raises(Cancelled):
        executor.call(step_until_interrupted, executor.interrupt_in_a_task, tmp_path, name="pilot")
    wait_until((tmp_path / "interrupted").exists, seconds=30)
