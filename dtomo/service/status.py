"""What a scheduler tells of a job."""

from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np

from dtomo.driver.control import Control
from dtomo.store.records import Choices, Json, Origin

ENDED = ("done", "failed", "cancelled")  # the states that a job never leaves
RECENT_EVENTS = 10  # over which the pace is taken
MOST_ENDED_JOBS = 10_000  # that are remembered


class Call(TypedDict):
    """What a user asked for, as JSON. `choices` is the job's record of that, by which a changed file shows."""

    function: str
    arguments: dict[str, Json]
    output: str
    overwrite: bool
    resume: bool
    choices: Choices
    origin: NotRequired[Origin | None]


@dataclass(frozen=True)
class Submission:
    """What a client says of a job as it hands it over. It travels pickled, since a name need not be UTF-8."""

    name: str
    method: str
    output: str | None
    listener: str | None
    min_workers: int
    worker_timeout: float
    cluster_may_grow: bool
    temporary: str | None
    call: Call | None


@dataclass(frozen=True)
class Status:
    """Where a job stands, as `Job.status` returns it.

    Attributes
    ----------
    id, name, method, output
        Which job it is, what it works on, how, and where it writes.
    state : str
        queued, running, done, failed or cancelled.
    stage : str
        What a running job is doing.
    iteration, max_iterations : int
        How far it has come. A sampler counts its samples here.
    residual_norm, noise_norm, relaxation : float or None
        Of the last iteration.
    seconds_per_iteration, seconds : float
        Its recent pace, and its age.
    stop_reason, error : str or None
        Why it has ended.
    notices : list of str
        What it has assumed, and its warnings.
    slabs : (int, int) or None
        How many slabs a slab-by-slab run has been through, of how many in all its passes. In the stage
        "time steps" it counts those of a series.
    trouble : str or None
        What holds it up just now, such as a worker that is silent. Its notices keep that.
    share : float or None
        How much of the work on its slabs is done, from 0 to 1. It grows inside a slab too.
    """

    id: str
    name: str
    method: str
    output: str | None
    state: str
    stage: str
    iteration: int
    max_iterations: int | None
    residual_norm: float | None
    noise_norm: float | None
    relaxation: float | None
    seconds_per_iteration: float | None
    seconds: float
    stop_reason: str | None
    error: str | None
    notices: list[str]
    slabs: tuple[int, int] | None = None
    trouble: str | None = None
    share: float | None = None


def status_of(control: Control, *, id: str, name: str, method: str, output: str | None, state: str) -> Status:
    """What the run itself tells. Its age, its end and its troubles are for a scheduler to add."""
    recent = control.events[-RECENT_EVENTS:]
    residual_norm = relaxation = pace = None
    if recent:
        residual_norm = recent[-1].residual_norm if recent[-1].samples is None else None
        relaxation = recent[-1].relaxation
        pace = sum(event.seconds for event in recent) / len(recent)
    slabs = control.slabs
    return Status(
        id=id,
        name=name,
        method=method,
        output=output,
        state=state,
        stage=control.stage,
        iteration=control.iteration,
        max_iterations=control.total,
        residual_norm=residual_norm,
        noise_norm=control.noise_norm,
        relaxation=relaxation,
        seconds_per_iteration=pace,
        seconds=0.0,
        stop_reason=None,
        error=None,
        notices=list(control.notices),
        slabs=slabs,
        share=slabs and min(1.0, max(slabs[0], control.slab_work) / max(1, slabs[1])),
    )


@dataclass(frozen=True)
class LiveView:
    """What a job's card shows, in a notebook or on the dashboard."""

    status: Status
    curve: list[tuple[int, float]]  # iteration and residual norm, of some of its events
    picture: np.ndarray | None
    findings: dict[str, str] | None  # as `Control` has them


def job_card(view: LiveView) -> str:
    """The job as HTML, for Jupyter and the dashboard."""
    from dtomo.plot.cards import card, curve_tag, image_tag

    status = view.status
    state = status.state
    if state in ("queued", "running"):
        state = f"{state}: {status.stage}"
    if status.stop_reason:
        state += f" ({status.stop_reason})"
    facts = {
        "State": state,
        "Trouble": status.trouble,
        "Method": status.method,
        "Iteration": str(status.iteration),
        "Steps" if status.stage == "time steps" else "Slabs": "{} of {}".format(*status.slabs)
        if status.slabs
        else None,
        "Residual": _number(status.residual_norm),
        "Noise level": _number(status.noise_norm),
        "Relaxation": _number(status.relaxation),
        "Speed": _number(status.seconds_per_iteration, " s an iteration"),
        "Scan's check": _count_of(view.findings),
        "Output": status.output,
        "Error": status.error,
    }
    pictures = [curve_tag(view.curve, status.noise_norm)]
    if view.picture is not None:
        pictures.append(image_tag(view.picture, "the middle slice"))
    shown = {name: value for name, value in facts.items() if value is not None}
    return card(f"Job {status.id}: {status.name}", shown, pictures, status.notices, view.findings)


def _count_of(findings: dict[str, str] | None) -> str | None:
    if findings is None:
        return None
    if not findings:
        return "no fault found"
    if len(findings) == 1:
        return "1 finding"
    return f"{len(findings)} findings"


def _number(value: float | None, unit: str = "") -> str | None:
    if value is None:
        return None
    return f"{value:.4g}{unit}"
