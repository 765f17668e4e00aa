"""Each private part of Dask that dtomo uses, by its effect. A version of Dask that changes one must fail here."""

import time
import urllib.request
from concurrent.futures import CancelledError

import dask
import pytest
from distributed import Event

import dtomo
from dtomo.blocks.cluster import Cluster
from dtomo.service import preflight, remote
from dtomo.service.dashboard import page_address
from dtomo.service.plugin import Jobs
from dtomo.service.watchdog import JOB
from tests.support import cluster_in_this_process, geometry_of, unlike_slices, wait_until


@pytest.fixture(scope="module")
def client():
    with cluster_in_this_process(2) as client:
        client.register_plugin(Jobs())
        yield client


def test_handlers_and_the_adaptive_target(client, tmp_path):
    sinogram = unlike_slices(1)
    job = dtomo.submit(sinogram, tmp_path / "out.zarr", geometry=geometry_of(sinogram), client=client, min_workers=7)
    assert [status.id for status in remote.statuses(client)] == [job.id]
    assert client.sync(client.scheduler.adaptive_target) == 7
    job.cancel()


def test_the_largest_size_of_an_adaptive_cluster(client):
    adaptive = client.cluster.adapt(minimum=2, maximum=3, interval="1h")
    with pytest.raises(dtomo.DtomoError, match="at most 3"):
        wait_until(lambda: preflight.check_can_grow(client, 4), 5)
    adaptive.stop()


def test_a_plugin_for_newcomers_alone():
    with cluster_in_this_process(0) as client:
        client.register_plugin(Jobs())
        client.cluster.scale(1)
        client.wait_for_workers(1)
        wait_until(lambda: all(client.run(lambda dask_worker: "dtomo-admission" in dask_worker.plugins).values()), 5)


def test_the_page_on_the_dashboard(client):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(page_address(client)) as page:
        assert b"dtomo jobs" in page.read()


def test_waiting_without_a_current_client(client):
    assert Cluster(client=client).map(abs, [-1, -2], name="abs") == [1, 2]


def test_a_task_learns_that_it_was_given_up(client):
    def endless(interrupt):
        Event("began").set()
        try:
            for _ in range(500):
                interrupt()
                time.sleep(0.02)
        except CancelledError:
            Event("ended").set()

    future = client.submit(endless, Cluster(client=client).interrupt_in_a_task)
    assert Event("began", client).wait(10)
    future.release()
    assert Event("ended", client).wait(10)


@pytest.mark.parametrize(("marks", "holders"), [({}, 2), ({JOB: "any"}, 1)])
def test_a_dealt_task_is_not_stolen(client, marks, holders):
    first = next(iter(client.nthreads()))
    with dask.annotate(**marks):
        futures = client.map(time.sleep, [0.1] * 14, pure=False, workers=first, allow_other_workers=True)
    client.gather(futures)
    assert len({worker for workers in client.who_has(futures).values() for worker in workers}) == holders


def test_a_task_that_was_dealt_to_a_lost_worker_goes_to_the_next_that_joins():
    with cluster_in_this_process(0) as client:
        client.register_plugin(Jobs())
        with dask.annotate(**{JOB: "any"}):
            future = client.submit(abs, -1, workers="tcp://127.0.0.1:1", allow_other_workers=True)
        wait_until(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.unrunnable)))
        client.cluster.scale(1)
        assert future.result(10) == 1
