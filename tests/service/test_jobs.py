import gc
import time

import numpy as np
import pytest
from distributed import Client
from scipy.sparse.linalg import LinearOperator

import dtomo
from tests.support import relative, sparse_system, unlike_slices, wait_until, write_exchange

ENDLESS = {"method": "sirt", "relaxation": 0.01, "stop": None, "max_iterations": 10**6}


@pytest.fixture
def scan(tmp_path):
    return write_exchange(tmp_path / "scan.h5", unlike_slices(4))


def task_count(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def test_a_job_outlives_its_client_and_frees_what_it_held(client, scan, tmp_path):
    with Client(client.scheduler.address, set_as_default=False) as leaving:
        id = dtomo.submit(scan, tmp_path / "out.zarr", client=leaving, block_slices=2).id
    job = dtomo.jobs(client)[id]
    np.testing.assert_array_equal(job.result().x, dtomo.reconstruct(scan).x)
    assert (job.status().state, job.status().iteration) == ("done", job.result().iterations)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.png", "out.zarr", "scan.h5"]
    gc.collect()
    wait_until(lambda: task_count(client) == 0)


def test_stop_keeps_the_iterate_and_cancel_does_not(client, scan, tmp_path):
    stopped, cancelled = (
        dtomo.submit(scan, tmp_path / name, client=client, **ENDLESS) for name in ("a.zarr", "b.zarr")
    )
    wait_until(lambda: min(stopped.status().iteration, cancelled.status().iteration) > 2)
    for place in ({"client": client}, {}):
        with pytest.raises(dtomo.DtomoError, match="writing"):
            dtomo.reconstruct(scan, tmp_path / "a.zarr", overwrite=True, **place)
    stopped.stop()
    cancelled.cancel()
    result = stopped.result()
    assert result.stop_reason == "stopped"
    np.testing.assert_array_equal(
        result.x, dtomo.reconstruct(scan, **ENDLESS | {"max_iterations": result.iterations}).x
    )
    assert cancelled.status().state == "cancelled"
    assert not list(tmp_path.glob("b.*"))
    with pytest.raises(dtomo.DtomoError, match="cancelled"):
        cancelled.result()


def test_jobs_queue_within_the_memory(client, scan, tmp_path):
    first = dtomo.submit(scan, tmp_path / "a.zarr", client=client, streaming=True, **ENDLESS)  # which claims it all
    second = dtomo.submit(scan, tmp_path / "b.zarr", client=client)
    wait_until(lambda: first.status().iteration > 5)
    assert (second.status().state, second.status().iteration) == ("queued", 0)
    first.cancel()
    assert second.result().stop_reason == "discrepancy"


def test_a_failed_job_reports_its_own_error_and_harms_no_other(client, scan, tmp_path):
    healthy = dtomo.submit(scan, tmp_path / "out.zarr", client=client)
    with pytest.raises(ZeroDivisionError):
        dtomo.solve(LinearOperator((3, 3), lambda x: 1 / 0, lambda x: x, dtype=float), np.ones(3), client=client)
    assert list(dtomo.jobs(client).values())[-1].status().error.startswith("ZeroDivisionError")
    assert healthy.result().iterations > 0


def test_the_event_loop_stays_free_while_a_job_runs(client, scan, tmp_path):
    job = dtomo.submit(scan, tmp_path / "out.zarr", client=client, **ENDLESS)
    wait_until(lambda: job.status().iteration > 1)
    assert client.submit(time.sleep, 0).result(timeout=60) is None
    assert job.status().state == "running"
    job.cancel()


def test_another_version_or_an_unseen_file_is_named_before_work_starts(client, scan, tmp_path):
    worker = next(iter(client.nthreads()))

    def patch(module, name, value):
        def apply():
            from importlib import import_module

            old = getattr(import_module(module), name)
            setattr(import_module(module), name, value)
            return old

        return client.run(apply, workers=[worker])[worker]

    for module, name, value, message in (
        ("dtomo", "__version__", "0.0.1", "has dtomo 0.0.1"),
        ("dtomo.store.files", "exists", lambda _: False, "cannot see.*scan.h5"),
    ):
        old = patch(module, name, value)
        try:
            with pytest.raises(dtomo.DtomoError, match=f"{worker} {message}"):
                dtomo.reconstruct(scan, tmp_path / "out.zarr", client=client)
        finally:
            patch(module, name, old)
    assert list(tmp_path.iterdir()) == [scan]


def test_large_inputs_are_staged_and_the_solution_lives_with_its_result(client, tmp_path, monkeypatch):
    for module in ("dtomo.api.requests.staging", "dtomo.pipeline.jobs.operator_job"):
        monkeypatch.setattr(f"{module}.SMALL_BYTES", 100)
    S, b = sparse_system()
    options = {"method": "sirt", "max_iterations": 4, "x0": np.ones(25)}
    result = dtomo.solve(
        dtomo.matrix(S, block_rows=25, block_columns=10), b, client=client, scratch=tmp_path, **options
    )
    assert not isinstance(result.x, np.ndarray)
    assert relative(np.asarray(result.x), dtomo.solve(S, b, **options).x) < 1e-12
    del result
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_schedulers_history_stays_bounded(client):
    S, b = sparse_system()
    counts = []

    def count(dask_scheduler):
        return len(dask_scheduler.tasks)

    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(
            dtomo.solve, dtomo.matrix(S, block_rows=30), b, client=client, **ENDLESS | {"max_iterations": 150}
        )
        while not running.done():
            counts.append(client.run_on_scheduler(count))
            time.sleep(0.1)
    assert running.result().iterations == 150
    assert max(counts) < 150 * 4  # of about ten tasks an iteration
