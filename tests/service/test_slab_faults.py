"""Processes that die while a run goes slab by slab. Each test ends only processes that it started, by their ids."""

import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

import dtomo
from dtomo.pipeline.solving.slabs import slab_plans
from tests.service.test_faults import die_in
from tests.support import relative, two_workers, unlike_slices, wait_until, write_exchange

pytestmark = pytest.mark.slow
OPTIONS = {"stop": None, "max_iterations": 12, "block_slices": 1, "center": 31.5}
COMMAND = """
from dtomo.cli.main import main
from dtomo.pipeline.solving.slabs import slab_plans
slab_plans.LARGEST_HELD_STATE = 0
main()
"""


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.setattr(slab_plans, "LARGEST_HELD_STATE", 0)
    return write_exchange(tmp_path / "scan.h5", unlike_slices(40))


def test_a_worker_killed_in_either_pass_changes_nothing(scan, tmp_path):
    undisturbed = dtomo.reconstruct(scan, **OPTIONS)
    assert undisturbed.record["plan"]["way"] == "slab by slab"
    (tickets := tmp_path / "tickets").mkdir()
    with two_workers() as client:
        for task in "survey", "solve":
            (tickets / task).touch()
            die_in(client, task, tickets, after=3)
            result = dtomo.reconstruct(scan, tmp_path / f"{task}.zarr", client=client, **OPTIONS)
            assert not list(tickets.iterdir())
            assert relative(result.x, undisturbed.x) < 1e-6


def test_a_killed_scheduler_loses_only_the_slabs_under_way(scan, tmp_path):
    output = tmp_path / "out.zarr"
    flags = "--stop", "none", "--max-iterations", "12", "--block-slices", "1", "--center", "31.5", "--workers", "1"
    done = tmp_path / "out.zarr.scratch/slabs/solve"
    with subprocess.Popen([sys.executable, "-c", COMMAND, "reconstruct", scan, output, *flags]) as command:
        wait_until(lambda: len(list(done.glob("*.json"))) > 3, 200)
        for process in [psutil.Process(command.pid), *psutil.Process(command.pid).children(recursive=True)]:
            process.send_signal(signal.SIGKILL)
    finished = [output / f"0/c/{marker.stem}/0/0" for marker in done.glob("*.json")]
    assert len(finished) < 40
    written = [file.stat().st_mtime_ns for file in finished]
    resumed = dtomo.reconstruct(scan, output, resume=True, **OPTIONS)
    assert [file.stat().st_mtime_ns for file in finished] == written
    np.testing.assert_array_equal(resumed.x, dtomo.reconstruct(scan, **OPTIONS).x)
