"""A service's jobs outlive it. test_soak.py does the same to the real command, by signals."""

import shutil
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import dtomo
from dtomo.api.requests.stored_calls import decode, encode
from dtomo.api.serving import keeper_in, work_of
from dtomo.driver.control import Control
from dtomo.pipeline.session import Session
from dtomo.service import job_store, remote
from dtomo.service.plugin import Jobs
from tests.support import HALF_TURN, geometry_of, sparse_system, unlike_slices, wait_until, write_exchange

FIXTURE = Path(__file__).parents[1] / "fixtures/version-1/jobs.sqlite"
SIRT = {"method": "sirt", "stop": None, "streaming": True, "center": 31.5}  # which takes all the memory


@contextmanager
def service(state, workers=1):
    place = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        keeper_in(str(state), or_beside=False) as keeper,
        LocalCluster(
            n_workers=workers, threads_per_worker=1, scheduler_kwargs={"plugins": [Jobs(keeper)]}, **place
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
        remote.stop_jobs(client)


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr("dtomo.service.plugin.GATHERING_SECONDS", 0)
    monkeypatch.setattr("dtomo.plot.style.png_of", lambda _: b"")
    monkeypatch.setattr("dtomo.plot.reports.reconstruction_report", lambda *_: None)


@pytest.mark.slow
def test_after_a_restart_the_queue_goes_on_and_the_history_is_there(tmp_path, monkeypatch):
    scan = write_exchange(tmp_path / "scan.h5", unlike_slices(2))
    changing = shutil.copy(scan, tmp_path / "changing.h5")
    np.savetxt(tmp_path / "angles.txt", HALF_TURN)
    fbp = {"method": "fbp", "center": 31.5}
    with service(tmp_path / "state") as client, monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        done = dtomo.submit(scan, "done.zarr", client=client, **fbp)
        volume = np.asarray(done.result().x)
        shutil.copytree("done.zarr", "replaced.zarr")
        running = dtomo.submit(scan, "running.zarr", client=client, max_iterations=10**6, **SIRT)
        wait_until(lambda: running.status().iteration > 2)
        ids = [
            dtomo.submit(
                "scan.h5", "replaced.zarr", client=client, angles="angles.txt", rows=slice(1), overwrite=True, **fbp
            ).id,
            dtomo.submit(dtomo.open_scan(scan), "opened.zarr", client=client, **fbp).id,
            dtomo.submit(changing, "changed.zarr", client=client, **fbp).id,
            dtomo.submit(scan, "taken.zarr", client=client, **fbp).id,
        ]
        reached = running.status().iteration
    write_exchange(changing, unlike_slices(3))
    shutil.copytree(tmp_path / "done.zarr", tmp_path / "taken.zarr")

    with service(tmp_path / "state") as client:
        jobs = dtomo.jobs(client)
        assert list(jobs) == [done.id, running.id, *ids]
        np.testing.assert_array_equal(jobs[done.id].result().x, volume)
        assert "done (direct)" in jobs[done.id]._repr_html_()
        wait_until(lambda: jobs[running.id].status().iteration > reached + 2)
        jobs[running.id].stop()
        resumed = jobs[running.id].result()
        replaced, opened, changed, taken = (jobs[id] for id in ids)
        assert replaced.result().x.shape == (1, 64, 64)
        for job, cause in (opened, "cannot be stored"), (changed, "the scan differs"), (taken, "already exists"):
            with pytest.raises(dtomo.DtomoError, match=cause):
                job.result()
    assert any("restarted" in notice for notice in resumed.record["notices"])
    np.testing.assert_array_equal(resumed.x, dtomo.reconstruct(scan, max_iterations=resumed.iterations, **SIRT).x)


def test_five_thousand_jobs_wait_without_a_thread_or_a_socket_and_block_none_that_can_run(tmp_path, monkeypatch):
    sinogram = unlike_slices(1)
    options = {"geometry": geometry_of(sinogram), "method": "fbp"}
    with service(tmp_path / "state") as client:
        dtomo.submit(sinogram, tmp_path / "waits.zarr", client=client, min_workers=2, **options)
        process = psutil.Process()
        before = process.num_threads() + len(process.net_connections())

        def multiply(dask_scheduler):
            from dataclasses import replace

            queue = dask_scheduler.plugins["dtomo"].queue
            (first,) = queue.records.values()
            for number in range(5000):
                queue.add(replace(first, id=str(number)))

        client.run_on_scheduler(multiply)
        assert {status.stage for status in remote.statuses(client)} == {"waiting for workers: 1 of 2"}
        assert process.num_threads() + len(process.net_connections()) <= before + 2
        assert dtomo.submit(sinogram, tmp_path / "runs.zarr", client=client, **options).result(60).x.shape == (
            1,
            64,
            64,
        )


def test_the_first_version_of_the_file_opens(tmp_path):
    shutil.copy(FIXTURE, tmp_path)
    with job_store.opened(str(tmp_path)) as store:
        done, cancelled, queued = store.rows()
        assert store.summary(done.view.status.id)["iterations"] == done.view.status.iteration == 3
    assert [row.view.status.state for row in (done, cancelled, queued)] == ["done", "cancelled", "queued"]
    assert len(done.view.curve) > 2
    answer = work_of(queued.call | {"output": str(tmp_path / "out.zarr")}).run(Session(Control()))
    assert (answer.summary["method"], answer.summary["iterations"], answer.summary["shape"]) == ("sirt", 2, [1, 16, 16])


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 2", "format version 2.*upgrade"),
        ("PRAGMA application_id = 7", "not written by dtomo"),
        ("UPDATE jobs SET status = '[1]'", "Cannot use"),
        (None, "not a database"),
    ],
)
def test_a_file_that_cannot_be_used_is_named_and_left_alone(tmp_path, statement, message):
    file = Path(shutil.copy(FIXTURE, tmp_path))
    if statement:
        with closing(sqlite3.connect(file)) as database, database:
            database.execute(statement)
    else:
        file.write_text("some notes " * 100)
    content = file.read_bytes()
    with pytest.raises(dtomo.DtomoError, match=message), keeper_in(str(tmp_path), or_beside=False):
        pass
    assert file.read_bytes() == content


def test_two_services_never_share_a_folder(tmp_path):
    folder = str(tmp_path / "state")
    with job_store.opened(folder) as first:
        with pytest.raises(dtomo.DtomoError, match="its own --state"), job_store.opened(folder):
            pass
        with job_store.opened(folder, or_beside=True) as second:
            assert second.location != first.location


def test_values_come_back_as_they_were():
    plain = [None, 1.5, "text", (1, [2]), slice(1, None), range(3), {"array": float("inf")}]
    assert decode(encode(plain)) == plain
    S, b = sparse_system()
    cone = dtomo.ConeBeam([0, 90], (2, 4), source_to_axis=10, source_to_detector=20)
    same_S, same_b, same_cone = decode(encode([S, b, cone]))
    assert (same_S != S).nnz == 0
    np.testing.assert_array_equal(same_b, b, strict=True)
    np.testing.assert_array_equal(same_cone.vectors(), cone.vectors())


@pytest.mark.parametrize("document", [{"array": ["O", [1], "AAAAAAAAAAA="]}, {"geometry": ["print", {"dict": {}}]}])
def test_a_stored_value_can_name_no_code(document):
    with pytest.raises(dtomo.DtomoError, match="does not know"):
        decode(document)
