"""Workers that come late, never come, or are restarted by somebody else."""

import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
from distributed import Client

import dtomo
from tests.support import cluster_in_this_process, two_workers, unlike_slices, wait_until, write_exchange

pytestmark = pytest.mark.slow
SIRT = {"method": "sirt", "stop": None, "block_slices": 2}


@pytest.fixture
def scan(tmp_path):
    return write_exchange(tmp_path / "scan.h5", unlike_slices(4))


@contextmanager
def late_worker(client, folder, preload):
    """It notes in `folder`/executed each task that it begins."""
    spy = f"""
from distributed import WorkerPlugin
class Spy(WorkerPlugin):
    def transition(self, key, start, finish, **_):
        if finish == "executing":
            open({str(folder / "executed")!r}, "a").close()
def dask_setup(worker):
    worker.plugins["spy"] = Spy()
"""
    (folder / "late.py").write_text(preload + spy)
    flags = "--host 127.0.0.1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0 --nthreads 1 --preload"
    command = [sys.executable, "-m", "dask", "worker", client.scheduler.address, *flags.split(), folder / "late.py"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("preload", "message"),
    [
        ("import dtomo; dtomo.__version__ = '9.9'", "has dtomo 9.9"),
        ("import sys; sys.modules['dtomo'] = None", "does not have dtomo"),
        ("import dtomo.store.files as files; files.exists = lambda _: False", "cannot see .*scan.h5"),
    ],
    ids=["another version", "no dtomo", "no shared folder"],
)
def test_a_late_worker_that_falls_short_does_no_work_and_the_run_resumes(scan, tmp_path, preload, message):
    out = tmp_path / "out.zarr"
    with cluster_in_this_process(1) as client:
        job = dtomo.submit(scan, out, client=client, max_iterations=10**6, **SIRT)
        wait_until((tmp_path / "out.zarr.scratch/checkpoint.json").exists)
        client.cluster.scale(0)  # as at the end of its batch job
        wait_until(lambda: not client.nthreads())
        with late_worker(client, tmp_path, preload):
            with pytest.raises(dtomo.DtomoError, match=f"{message}.*--resume"):
                job.result(timeout=90)
            time.sleep(1.5)
    assert not (tmp_path / "executed").exists()
    count = 60
    resumed = dtomo.reconstruct(scan, out, resume=True, max_iterations=count, **SIRT)
    np.testing.assert_array_equal(resumed.x, dtomo.reconstruct(scan, max_iterations=count, **SIRT).x)


def test_a_late_worker_that_suits_takes_over(scan, tmp_path):
    with cluster_in_this_process(1) as client:
        job = dtomo.submit(scan, tmp_path / "out.zarr", client=client, max_iterations=10**6, **SIRT)
        wait_until(lambda: job.status().iteration > 1)
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads())
        reached = job.status().iteration
        with late_worker(client, tmp_path, ""):
            wait_until(lambda: job.status().iteration > reached + 2)
            job.cancel()
    assert (tmp_path / "executed").exists()


def test_an_adaptive_cluster_is_asked_for_the_workers_and_gets_them_back(scan, tmp_path):
    with cluster_in_this_process(0) as client:
        client.cluster.adapt(minimum=0, maximum=4, interval="100ms")
        result = dtomo.reconstruct(scan, tmp_path / "out.zarr", client=client, min_workers=3, max_iterations=2)
        assert result.record["plan"]["workers"] == 3
        wait_until(lambda: not client.nthreads())
        with pytest.raises(dtomo.DtomoError, match="adapts to at most 4"):
            dtomo.submit(scan, tmp_path / "other.zarr", client=client, min_workers=5)


def test_a_job_says_what_it_waits_for_and_gives_up_in_time(scan, tmp_path):
    with cluster_in_this_process(1) as client:
        job = dtomo.submit(scan, tmp_path / "out.zarr", client=client, min_workers=2, worker_timeout=2)
        wait_until(lambda: job.status().stage == "waiting for workers: 1 of 2")
        with pytest.raises(dtomo.DtomoError, match=r"min_workers is 2, but the cluster has 1.*--worker-timeout"):
            job.result()
    assert list(tmp_path.iterdir()) == [scan]


def cancel_all_tasks(client):
    def cancel(dask_scheduler):
        keys = [key for key, task in dask_scheduler.tasks.items() if task.who_wants and not task.dependents]
        dask_scheduler.stimulus_cancel(keys, client_id, force=True, reason="test", msg="")

    client_id = client.id
    client.run_on_scheduler(cancel)


def test_a_job_goes_back_to_its_checkpoint_whatever_another_client_does(scan, tmp_path):
    def retire_one(client):
        client.retire_workers([next(iter(client.nthreads()))])

    with two_workers() as client:
        job = dtomo.submit(scan, tmp_path / "out.zarr", client=client, max_iterations=10**6, **SIRT)
        for meddle in (*[cancel_all_tasks] * 3, Client.restart, retire_one, lambda _: None):
            reached = job.status().iteration
            wait_until(lambda reached=reached: job.status().iteration > reached + 1 or job.status().error)
            meddle(client)
        job.stop()
        result = job.result()
    assert any("back to its checkpoint" in notice for notice in result.notices)
    np.testing.assert_array_equal(result.x, dtomo.reconstruct(scan, max_iterations=result.iterations, **SIRT).x)
