"""How a solve ended: in words, as a warning if it went badly, and for the record."""

from typing import Any

import numpy as np

from dtomo.blocks import Scalar
from dtomo.driver.loop import Outcome
from dtomo.operators.blur import Blur
from dtomo.operators.composed import projector_in
from dtomo.options.solve_options import SolveOptions, asks_for_the_minimiser
from dtomo.rules.noise import detail_passes_for_noise
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.tuning import Tuning
from dtomo.store.records import Summary

REASONS = {
    "discrepancy": "the residual reached the noise level",
    "monotone": "the error could no longer be shown to fall",
    "ncp": "the residual was as white as it would get",
    "plateau": "the residual levelled off",
    "blow-up": "later iterates blew up",
    "converged": "it converged",
    "max_iterations": "it reached max_iterations",
    "stopped": "it was asked to stop",
    "diverged": "it diverged",
    "direct": "the method is direct",
}
RECORDED = ("residual_norm", "relaxation", "seconds", "tikhonov", "strength", "error", "ncp")
FAR_ABOVE_THE_NOISE = 10  # real scans level off at up to eight times theirs
POOR_FIT = 0.04  # of the data
SMALLEST_SIDE = 8  # of an image whose differences say anything


def warning_about(outcome: Outcome, problem: LinearSystem, method: Method[Any]) -> str | None:
    if "diverged" in outcome.reasons:
        remedy = method.remedy(problem.options)
        return f"The run diverged and was stopped at iteration {max(outcome.stopped_at)}. {remedy}"
    if "max_iterations" in outcome.reasons and problem.options["max_iterations"] is None:
        return f"The run ended at the default limit of {method.max_iterations} iterations, with no rule met."
    if _stopped_at_a_blurs_detail(problem, method):
        return (
            "The image's detail passes for noise, so the run may have stopped too early. "
            "Give noise_norm, or stop=None and max_iterations."
        )
    if "plateau" in outcome.reasons and asks_for_the_minimiser(problem.options):
        return (
            f"The run has not reached the minimiser in {max(outcome.stopped_at)} iterations. "
            "To go on, give stop=None and more as max_iterations."
        )
    if "plateau" in outcome.reasons:
        return _poor_fit(outcome, problem)
    return None


def _stopped_at_a_blurs_detail(problem: LinearSystem, method: Method[Any]) -> bool:
    A = problem.A
    options = problem.options
    noise = problem.level.noise
    if not isinstance(A, Blur) or noise.norm is None or noise.is_given or min(A.sides) < SMALLEST_SIDE:
        return False
    if options["stop"] != "auto" or not method.semi_converges or options["tikhonov"] is not None:
        return False
    return bool(problem.evaluate(problem.b.reduce(detail_passes_for_noise, A.sides)).value.any())


def _poor_fit(outcome: Outcome, problem: LinearSystem) -> str | None:
    noise = problem.level.noise
    residual_norm = outcome.history["residual_norm"][-1]
    if noise.norm is None or not np.any(residual_norm > FAR_ABOVE_THE_NOISE * noise.norm):
        return None
    projector = projector_in(problem.A)
    if projector and projector.grid.is_a_box:  # whose rays hold the fine detail of all the rest
        return None
    if noise.is_given:
        return "The residual ended at over ten times noise_norm. To go on to convergence, give stop=None."
    share = np.max(problem.evaluate(Scalar(residual_norm) / problem.b.norm()).value)
    if noise.unresolved is None or share < POOR_FIT:
        return None
    if np.all(residual_norm <= noise.unresolved):  # which sharp edges leave on any grid
        return None
    return f"The residual ended far above the noise, with {share:.0%} of the data unexplained."


def summary_of(outcome: Outcome, problem: LinearSystem) -> Summary:
    history = {}
    for name in RECORDED:
        if name in outcome.history:
            values = outcome.history[name][1:]  # without the start
            history[name] = [np.asarray(np.nan if value is None else value).tolist() for value in values]
    history.setdefault("relaxation", [np.nan] * len(history["seconds"]))
    noise_norm = problem.level.noise.norm
    summary: Summary = {
        "method": problem.options["method"],
        "iterations": max(outcome.stopped_at),
        "stop_reason": _reason_of_the_whole(outcome),
        "noise_norm": None if noise_norm is None else np.asarray(noise_norm).tolist(),
        "history": history,
    }
    tuning = problem.tuning
    if summary["stop_reason"] == "plateau" and summary["iterations"] == tuning.iterations:
        summary["stop_detail"] = _why_it_was_counted(problem.options, tuning)
    if tuning.strength is not None:
        summary["strength"] = tuning.strength
        if not asks_for_the_minimiser(problem.options):
            summary["rounds"] = tuning.rounds
    if problem.A.domain.systems:
        summary["column_iterations"] = outcome.stopped_at
        summary["column_stop_reasons"] = outcome.reasons
    return summary


def why_it_stopped(summary: Summary) -> str:
    """The reason, in words that follow "because"."""
    return summary.get("stop_detail") or REASONS[summary["stop_reason"]]


def how_it_ended(summary: Summary) -> str:
    steps = "1 iteration" if summary["iterations"] == 1 else f"{summary['iterations']} iterations"
    return f"{summary['method']} stopped after {steps}: {why_it_stopped(summary)}."


def _why_it_was_counted(options: SolveOptions, tuning: Tuning) -> str:
    if options["rounds"]:
        return "it had taken the rounds that were asked for"
    if tuning.rounds:
        return "a trial with held-out views showed that more rounds would gain little"
    if asks_for_the_minimiser(options):
        return "it had taken the steps that a trial on a few rows allowed, without converging"
    if tuning.strength is not None:
        return "it had taken the steps that a trial on a few rows allowed"
    return "a trial with held-out data showed that more steps would not help"


def _reason_of_the_whole(outcome: Outcome) -> str:
    """The reason of the last system to stop, unless any diverged."""
    if "diverged" in outcome.reasons:
        return "diverged"
    return outcome.reasons[int(np.argmax(outcome.stopped_at))]
