import subprocess
import sys

import numpy as np
import pytest

import dtomo
from tests.support import geometry_of, sparse_system, unlike_slices, wait_until

A, B = sparse_system()
SIRT = {"method": "sirt", "stop": None, "max_iterations": 8}


@pytest.fixture(params=["here", "on a cluster"])
def where(request):
    if request.param == "here":
        return {}
    return {"client": request.getfixturevalue("client")}


def test_each_iteration_sends_one_event_with_the_historys_numbers(where):
    events = []
    result = dtomo.solve(A, B, noise_norm=0.25, callback=events.append, **SIRT, **where)
    assert [event.iteration for event in events] == list(range(1, 9))
    assert [event.residual_norm for event in events] == result.history["residual_norm"].tolist()
    assert events[-1].residual_norm == pytest.approx(np.linalg.norm(B - A @ result.x))
    assert {(event.relaxation, event.noise_norm, event.max_iterations) for event in events} == {(1.9, 0.25, 8)}


def test_true_stops_the_run_at_that_iterate(where):
    sinogram = unlike_slices(2)
    options = {"geometry": geometry_of(sinogram, center=31.5), "stop": None}
    stopped = dtomo.reconstruct(sinogram, callback=lambda event: event.iteration == 3, **options, **where)
    assert (stopped.iterations, stopped.stop_reason) == (3, "stopped")
    np.testing.assert_array_equal(stopped.x, dtomo.reconstruct(sinogram, max_iterations=3, **options).x)


@pytest.mark.parametrize(("answer", "iterations"), [(np.True_, 1), (np.False_, 8), (17, 8), ("text", 8), (None, 8)])
def test_nothing_but_true_stops(answer, iterations):
    assert dtomo.solve(A, B, callback=lambda event: answer, **SIRT).iterations == iterations


def test_an_error_in_the_callback_is_raised_and_the_run_can_be_resumed(where, tmp_path):
    def fail(event):
        if event.iteration == 4:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        dtomo.solve(A, B, output=tmp_path / "x.zarr", callback=fail, **SIRT, **where)
    resumed = dtomo.solve(A, B, output=tmp_path / "x.zarr", resume=True, **SIRT, **where)
    np.testing.assert_array_equal(resumed.x, dtomo.solve(A, B, **SIRT).x)


def test_several_systems_show_as_their_mean():
    events = []
    result = dtomo.solve(A, np.stack([B, 3 * B], axis=1), callback=events.append, **SIRT)
    assert events[-1].residual_norm == pytest.approx(2 * result.history["residual_norm"][-1, 0])


def test_a_sampler_sends_an_event_for_each_round_and_stops(where):
    events = []

    def two_rounds(event):
        events.append(event)
        return event.iteration == 2

    posterior = dtomo.sample(A, B, samples=200, noise_precision=10, prior_precision=1, callback=two_rounds, **where)
    assert [(event.iteration, event.max_iterations, event.samples) for event in events] == [(1, 4, 64), (2, 4, 128)]
    assert (posterior.samples, posterior.record["stop_reason"]) == (128, "stopped")


def test_a_gibbs_sampler_that_is_stopped_in_its_warmup_still_has_samples():
    assert dtomo.sample(A, B, warmup=3, callback=lambda event: True).samples == 4


def test_a_nonlinear_sampler_stops():
    problem = dtomo.problems.banana()
    posterior = dtomo.sample(problem.model, problem.b, samples=5000, callback=lambda event: True, **problem.options)
    assert posterior.samples == 800


def test_iterates_are_those_of_solve_and_end_where_the_callback_says():
    found = dtomo.analysis.iterates(A, B, 10, method="sirt", callback=lambda event: event.iteration == 8)
    assert found.shape == (8, 25)
    np.testing.assert_array_equal(found[-1], dtomo.solve(A, B, **SIRT).x)


@pytest.mark.slow
def test_a_job_outlives_the_client_whose_callback_it_waits_for(client, tmp_path):
    script = (
        "import os, sys, numpy as np, dtomo\n"
        "dtomo.solve(np.diag(np.arange(1.0, 9)), np.ones(8), output=sys.argv[2], scheduler=sys.argv[1],\n"
        "            method='landweber', max_iterations=6, callback=lambda event: os._exit(7))"
    )
    output = str(tmp_path / "x.zarr")
    assert subprocess.run([sys.executable, "-c", script, client.scheduler.address, output]).returncode == 7
    job = wait_until(lambda: [job for job in dtomo.jobs(client).values() if job.status().output == output])[0]
    assert job.result(timeout=60).iterations == 6
