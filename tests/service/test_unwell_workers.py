"""Workers that hang, are slow, or are short of memory, on a cluster of dtomo's own, whose processes they are."""

import os
import subprocess
import time

import numpy as np
import psutil
import pytest
from distributed import WorkerPlugin

import dtomo
from dtomo.service import clusters
from dtomo.service.plugin import Jobs
from tests.support import command_line, unlike_slices, wait_until, write_exchange

pytestmark = pytest.mark.slow
ENDLESS = {"method": "sirt", "stop": None, "max_iterations": 10**6, "block_slices": 2, "center": 31.5}


@pytest.fixture(scope="module")
def own_cluster():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(clusters.SETTINGS, "dtomo.worker-ttl", "3s")
        for name, seconds in ("SILENT", 1.5), ("PAUSED", 1), ("STALLED", 2):
            patch.setattr(f"dtomo.service.watchdog.{name}_SECONDS", seconds)
        with clusters.local_cluster(clusters.local_resources(2, "1GiB"), plugin=Jobs()) as client:
            yield client


@pytest.fixture
def running(own_cluster, tmp_path):
    """A job under way, and one of its workers. Afterwards its volume is compared with that of an undisturbed run."""
    own_cluster.wait_for_workers(2, 60)
    scan = write_exchange(tmp_path / "scan.h5", unlike_slices(8))
    job = dtomo.submit(scan, tmp_path / "out.zarr", client=own_cluster, **ENDLESS)
    wait_until(lambda: job.status().iteration > 2)
    yield job, min(own_cluster.nthreads())
    job.stop()
    result = job.result(60)
    undisturbed = dtomo.reconstruct(scan, **ENDLESS | {"max_iterations": result.iterations})
    np.testing.assert_array_equal(result.x, undisturbed.x)
    assert result.record["notices"] == job.status().notices


def goes_on(job):
    reached = job.status().iteration
    wait_until(lambda: job.status().iteration > reached + 2, 60)


def has_noted(job, *words):
    return any(all(word in notice for word in words) for notice in job.status().notices)


def before_each_task(client, worker, action):
    def patch():
        from dtomo.blocks.program import Program

        Program.usual = getattr(Program, "usual", Program.__call__)
        Program.__call__ = lambda *arguments: (action(), Program.usual(*arguments))[1]

    client.run(patch, workers=[worker])


def test_a_frozen_worker_is_named_and_replaced(own_cluster, running):
    job, worker = running
    psutil.Process(own_cluster.run(os.getpid, workers=[worker])[worker]).suspend()
    wait_until(lambda: f"{worker} has been silent" in (job.status().trouble or ""), 10)
    goes_on(job)
    assert has_noted(job, worker, "was lost")
    assert job.status().trouble is None


def test_a_worker_that_computes_too_hard_to_answer_stays(own_cluster, running):
    job, worker = running

    def hold_the_lock():
        import sys

        sys.setswitchinterval(100)
        end = time.monotonic() + 7
        while time.monotonic() < end:
            pass
        sys.setswitchinterval(0.005)

    own_cluster.run(hold_the_lock, workers=[worker])
    goes_on(job)
    assert has_noted(job, worker, "silent")
    assert worker in own_cluster.nthreads()


def test_a_task_that_hangs_is_told_of_with_its_node(own_cluster, running, tmp_path):
    job, worker = running
    gate = tmp_path / "gate"

    def wait():
        while not gate.exists():
            time.sleep(0.2)

    before_each_task(own_cluster, worker, wait)
    wait_until(lambda: has_noted(job, "No progress", worker), 30)
    gate.touch()
    wait_until(lambda: job.status().trouble is None)
    before_each_task(own_cluster, worker, int)


def test_a_worker_that_is_paused_for_good_is_restarted(own_cluster, running):
    job, worker = running

    def bloat(dask_worker):
        dask_worker.ballast = np.ones((880 << 20) - psutil.Process().memory_info().rss, np.uint8)

    own_cluster.run(bloat, workers=[worker])
    wait_until(lambda: has_noted(job, worker, "for want of memory"), 30)
    goes_on(job)


def test_work_is_moved_off_a_slow_worker(own_cluster, running):
    job, worker = running
    before_each_task(own_cluster, worker, lambda: time.sleep(0.15))
    wait_until(lambda: has_noted(job, worker, "is slow"), 30)
    wait_until(lambda: job.status().seconds_per_iteration < 0.3, 30)  # two of its tasks would take as long
    before_each_task(own_cluster, worker, int)


class Tally(WorkerPlugin):
    name = "tally"
    products = 0

    def transition(self, key, start, finish, **_):
        self.products += finish == "executing" and "project" in str(key)


def test_a_cone_takes_a_late_worker_and_leaves_out_a_tiny_one_which_gives_up_in_the_end(tmp_path):
    cone = dtomo.ConeBeam(np.arange(0, 360, 3), (48, 128), source_to_axis=400, source_to_detector=600, center=63.5)
    views = np.asarray(dtomo.problems.shepp_logan_projections(cone))

    def start(limit):
        flags = "--workers", 1, "--memory-limit", limit, "--patience", 2
        return subprocess.Popen(command_line("worker", client.scheduler.address, *flags), stderr=subprocess.PIPE)

    def tallies():
        return sorted(client.run(lambda dask_worker: getattr(dask_worker.plugins.get("tally"), "products", 0)).values())

    processes = []
    try:
        with clusters.local_cluster(clusters.local_resources(1, "2GiB")) as client:
            client.register_plugin(Tally())
            processes.append(start("350MiB"))
            client.wait_for_workers(2, 60)
            options = ENDLESS | {"block_slices": None, "center": None}
            job = dtomo.submit(views, tmp_path / "out.zarr", geometry=cone, client=client, **options)
            wait_until(lambda: job.status().iteration > 1 or job.status().error)
            assert has_noted(job, "left out", "350.0 MiB")
            processes.append(start("2GiB"))
            wait_until(lambda: len(tallies()) == 3 and tallies()[1] > 4, 60)
            assert tallies()[0] == 0
            job.cancel()
        for process in processes:
            assert b"Cannot join the scheduler" in process.communicate(timeout=60)[1]
            assert process.returncode == 2
    finally:
        for process in processes:
            process.terminate()
