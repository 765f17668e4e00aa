"""What a run records of itself: in a store's header, in `result.record` and under `--json`.

These keys are part of the stored formats. One may be added, but none renamed or dropped.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NotRequired, TypedDict

import numpy as np

Json = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None
Choices = dict[str, Json]  # the options of a run, with arrays and files as digests


class PlanRecord(TypedDict):
    shape: list[int]
    unknowns: int
    model: str | None
    blocks: int
    block_bytes: int
    files: int
    workers: int
    threads: int
    streaming: bool
    memory_bytes: int
    scratch_bytes: int
    iteration_seconds: float
    way: NotRequired[str]
    seconds: NotRequired[float]
    threads_a_task: NotRequired[int]
    slabs: NotRequired[int]
    time_steps: NotRequired[int]


class FindingRecord(TypedDict):
    """A fault of a scan. The views, rows and columns are the sinogram's, and none are listed if all are concerned."""

    cause: str
    text: str
    remedy: str  # what was done if it is mended, and else what can be done
    mended: bool
    views: list[int]
    rows: list[int]
    columns: list[int]


class Origin(TypedDict):
    """Where a result came from. No URL in it has its credentials."""

    command: str  # that gives it again
    date: str  # on which it was asked for, by ISO 8601
    versions: dict[str, str]
    scan: NotRequired[str | None]  # None for an array
    scan_digest: NotRequired[str]  # changes if the scan is rewritten, and not if it is moved
    flats: NotRequired[list[str]]
    darks: NotRequired[list[str]]
    options: NotRequired[dict[str, bool | int | float | str | None]]  # None for one that was an array or the like
    batch: NotRequired[str]  # a digest of all that a batch made it from
    volumes: NotRequired[list[str]]  # that were stitched


class StepRecord(TypedDict):
    """One time step of a series."""

    views: list[int]  # its first in the scan, and the one after its last
    time: float | None  # the mean of its views', in seconds from the scan's first
    iterations: int
    findings: list[FindingRecord]
    warnings: list[str]


class RegionRecord(TypedDict):
    """Where a box that was reconstructed by itself lies, along z, y and x."""

    first: list[int]
    of: list[int]  # the shape of the whole volume


class Summary(TypedDict, total=False):
    """What a run found. Which keys it has depends on the kind of run."""

    # Of every run.
    notices: list[str]
    output: str
    iterations: int
    stop_reason: str
    noise_norm: float | list[float] | None

    # Of a solve. With several right-hand sides, a number for each stands in the place of one.
    method: str
    history: dict[str, list[float | list[float]]]
    stop_detail: str  # what "plateau" means, where a count ended the run and not the residual
    strength: float  # of total variation on a scan. Given again with `rounds`, it gives the same volume.
    rounds: int
    column_iterations: list[int]
    column_stop_reasons: list[str]

    # Of a scan.
    center: float | list[float] | None
    center_confidence: float | None
    direction: str
    findings: list[FindingRecord]
    repaired_pixels: int
    shape: list[int]
    solved_shape: list[int]
    region: RegionRecord
    voxel_size: list[float]
    unit: str | None
    geometry: Json
    model: str | None
    plan: PlanRecord
    picture: str
    hint: str  # what would give a better picture
    roll: float  # of the axis, in degrees
    turned_signs: list[str]  # the settings of its header that fit better with the other sign
    stage: dict[str, float]  # where the file says that the sample stood, in meters along its y and z
    origin: Origin  # which a header keeps beside the summary

    # Of a time series, where the rest is of the step that decided for all.
    steps: list[StepRecord]
    tuning: Json  # of the pilot, in a step's own record

    # Of a stitched volume. For each part, its first voxel's (z, y, x) in the whole, in the order of `origin`'s volumes.
    offsets: list[list[float]]

    # Of a sampler.
    samples: int
    noise_precision: float | None
    prior_precision: float | None
    chains: dict[str, list[list[float]]]
    r_hat: dict[str, float]
    ess: dict[str, float]
    unconverged: int
    nonnegative: bool
    stored: list[str]  # the names of its arrays

    # Of a nonlinear model's sampler, which is never stored.
    weights: np.ndarray
    effective_samples: float
    model_evaluations: int


Stored = Literal["nothing", "frames", "sinogram"]  # of a scan, in scratch


class Decisions(TypedDict, total=False):
    """What a resumed run must decide alike, as the header of its scratch folder keeps it."""

    cut: dict[str, int | None]
    model: str | None
    finding: Json  # of the search for the axis
    findings: list[FindingRecord]  # of the checks
    stored: Stored  # a sinogram, if this is missing
    checked_every_view: bool
    tuning: Json  # of the pilot
    margins: Sequence[int]
    repaired: int
    blank: list[list[int]]  # the views, and the rows
    left_out_views: list[int]
    left_out_boxes: list[list[int]]  # of the detector
    roll: float
    turned_signs: list[str]
    leader: int  # the step of a series that decides for all


class ExportRecord(TypedDict):
    """What `export` wrote. A value is stored · scale + offset."""

    output: str
    format: str
    dtype: str
    scale: float
    offset: float
    files: list[str]  # one for each volume or time step, unless `output` holds all
    notices: list[str]
