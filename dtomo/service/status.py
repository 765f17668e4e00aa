"""What a scheduler tells of a job."""

from dataclasses import dataclass

import numpy as np

ENDED = ("done", "failed", "cancelled")  # the states that a job never leaves


@dataclass(frozen=True)
class Submission:
    """What a client says of a job as it hands it over. It travels pickled, since a name need not be UTF-8."""

    name: str
    method: str
    output: str | None
    listener: str | None
    min_workers: int
    worker_timeout: float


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
        How many slabs a slab-by-slab run has been through, of how many in all its passes.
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


@dataclass(frozen=True)
class LiveView:
    """What a job's card shows, in a notebook or on the dashboard."""

    status: Status
    curve: list[tuple[int, float]]  # iteration and residual norm, of some of its events
    picture: np.ndarray | None
    findings: dict[str, str] | None  # as `Control` has them
