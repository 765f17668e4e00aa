"""Processes that die at the worst moments. Each test ends only processes that it started, by their ids."""

import json
import os
import signal
import subprocess

import numpy as np
import psutil
import pytest
from distributed import WorkerPlugin

import dtomo
from tests.support import command_line, relative, run_command, two_workers, unlike_slices, wait_until, write_exchange

pytestmark = pytest.mark.slow
METHODS = ["sirt", "cgls", "block-kaczmarz"]


@pytest.fixture
def scan(tmp_path):
    return write_exchange(tmp_path / "scan.h5", unlike_slices(4))


def options_of(method, count=14):
    return {"method": method, "stop": None, "max_iterations": count, "block_slices": 1}


@pytest.fixture(scope="module")
def fragile():
    """A cluster apart from the other tests', since its workers get killed."""
    with two_workers() as client:
        yield client


def die_in(client, prefix, tickets, after=0):
    """A worker kills itself when it starts such a task, once for each file in `tickets`."""

    class Fuse(WorkerPlugin):
        name, seen = "fuse", 0

        def transition(self, key, start, finish, **_):
            if finish == "executing" and prefix in str(key):
                self.seen += 1
                for ticket in tickets.iterdir() if self.seen > after else ():
                    try:
                        ticket.unlink()
                    except FileNotFoundError:
                        continue
                    os.kill(os.getpid(), signal.SIGKILL)

    client.wait_for_workers(2, 60)
    client.register_plugin(Fuse())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("task", "after", "deaths"), [("backproject", 12, 1), ("checkpoint", 1, 1), ("write", 0, 1)])
def test_a_killed_worker_changes_nothing(fragile, scan, tmp_path, method, task, after, deaths, monkeypatch):
    monkeypatch.setattr("dtomo.driver.checkpoints.WORK_BETWEEN", 2)
    survive(fragile, scan, tmp_path, options_of(method), task, after, deaths)


def survive(client, scan, tmp_path, options, task, after, deaths):
    (tickets := tmp_path / "tickets").mkdir()
    for number in range(deaths):
        (tickets / str(number)).touch()
    die_in(client, task, tickets, after)
    result = dtomo.reconstruct(scan, tmp_path / "out.zarr", client=client, **options)
    client.wait_for_workers(2, 60)
    client.unregister_worker_plugin("fuse")
    assert not list(tickets.iterdir())
    assert relative(np.asarray(result.x), np.asarray(dtomo.reconstruct(scan, **options).x)) < 1e-6
    return result


def test_a_streaming_run_survives_too(fragile, scan, tmp_path):
    survive(fragile, scan, tmp_path, options_of("cgls") | {"streaming": True}, "backproject", 9, 1)


def test_the_driver_goes_on_when_dask_gives_a_task_up(fragile, scan, tmp_path):
    result = survive(fragile, scan, tmp_path, options_of("cgls") | {"block_slices": 4}, "write", 0, 4)
    assert any("back to its checkpoint" in notice for notice in result.notices)


@pytest.mark.parametrize("method", METHODS)
def test_every_worker_killed(fragile, scan, tmp_path, method):
    fragile.wait_for_workers(2, 60)
    pids, options = fragile.run(os.getpid).values(), options_of(method, 30)
    job = dtomo.submit(scan, tmp_path / "out.zarr", client=fragile, **options)
    wait_until(lambda: job.status().iteration >= 5)
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    assert job.status().state == "running"
    assert relative(np.asarray(job.result().x), np.asarray(dtomo.reconstruct(scan, **options).x)) < 1e-6


@pytest.mark.parametrize(
    ("method", "blow"), [*((method, signal.SIGKILL) for method in METHODS), ("cgls", signal.SIGINT)]
)
def test_a_lost_scheduler_or_ctrl_c_and_then_resume(scan, tmp_path, method, blow):
    out, count = tmp_path / "out.zarr", 50
    arguments = (
        "reconstruct",
        scan,
        out,
        "--method",
        method,
        "--stop",
        "none",
        "--max-iterations",
        count,
        "--block-slices",
        1,
    )
    first = subprocess.Popen(
        command_line(*arguments, "--workers", 2),
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        stderr=subprocess.PIPE,
        text=True,
    )
    wait_until((tmp_path / "out.zarr.scratch/checkpoint.json").exists)
    children = psutil.Process(first.pid).children(recursive=True)
    os.killpg(first.pid, blow)
    errors = first.communicate(timeout=60)[1]
    assert not [child for child in psutil.wait_procs(children, 20)[1] if child.status() != psutil.STATUS_ZOMBIE]
    if blow == signal.SIGINT:
        assert (first.returncode, "--resume" in errors, "Traceback" in errors) == (130, True, False)
    assert not json.loads((out / "zarr.json").read_text())["attributes"]["dtomo"]["complete"]
    second = run_command(*arguments, "--workers", 1, "--resume", "--json")
    assert json.loads(second.stdout)["iterations"] == count
    found = dtomo.reconstruct(scan, out, resume=True, **options_of(method, count))
    assert relative(np.asarray(found.x), np.asarray(dtomo.reconstruct(scan, **options_of(method, count)).x)) < 1e-6
