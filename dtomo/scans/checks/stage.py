"""The stage between reading and planning: run the checks on a sample, and mend what is certain."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.errors import DtomoError
from dtomo.scans.checks import (
    angle_span,
    axis_lean,
    beam_level,
    blocked_views,
    cupping,
    dead_regions,
    impossible_values,
    kind_of_values,
    movement,
    rings,
    saturation,
    stack_order,
    starvation,
    sweeps,
    view_order,
)
from dtomo.scans.checks.finding import Finding, notice_of
from dtomo.scans.checks.scan_sample import Sample, affordable_views, sample_of_scan
from dtomo.scans.scan import Scan
from dtomo.store.records import FindingRecord

Check = Callable[[Sample], Iterable[Finding]]

# Each sees the sample without the faults that those before it can mend.
CHECKS: list[Check] = [
    impossible_values.check,
    dead_regions.check,
    saturation.check,
    kind_of_values.check,
    stack_order.check,
    blocked_views.check_for_blanks,
    beam_level.check_what_is_stated,
    blocked_views.check,
    starvation.check,
    beam_level.check,
    sweeps.check,
    view_order.check,
    angle_span.check,
    movement.check,
    axis_lean.check,
    rings.check,
    cupping.check,
]


@dataclass(frozen=True)
class Checked:
    scan: Scan  # with its mends
    findings: list[FindingRecord]
    saw_every_view: bool

    @property
    def notices(self) -> list[str]:
        return [notice_of(finding) for finding in self.findings]

    @property
    def doubts_the_angles(self) -> bool:
        return any(finding["cause"] in ("angle-span", "angle-order", "axis-order") for finding in self.findings)

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """A fault that was not mended is the likeliest cause of what goes wrong later, so the error names it."""
        try:
            yield
        except DtomoError as error:
            warnings = [notice_of(finding) for finding in self.findings if not finding["mended"]]
            if not warnings:
                raise
            raise DtomoError(" ".join([str(error), *warnings])) from error


@dataclass(frozen=True)
class Verdict:
    """What the task that ran the checks sends back."""

    findings: list[FindingRecord]
    changes: dict[str, object]  # to the fields of the scan
    is_by_view: bool


def check_scan(scan: Scan, executor: Executor, views: np.ndarray | None = None) -> Checked:
    """For a run. It samples all views after all, if some of them show a fault that goes view by view."""
    if views is None:
        views = affordable_views(scan)
    verdict = _verdict_on(scan, views, executor)
    saw_every_view = len(views) == scan.shape[0]
    if verdict.is_by_view and not saw_every_view:
        return check_scan(scan, executor, np.arange(scan.shape[0]))
    return Checked(replace(scan, **verdict.changes), verdict.findings, saw_every_view)  # type: ignore[arg-type]


def look_over(scan: Scan, executor: Executor) -> Checked:
    """For a quick look, which mends nothing, and never reads more than it can afford."""
    views = affordable_views(scan)
    return Checked(scan, _verdict_on(scan, views, executor).findings, len(views) == scan.shape[0])


def _verdict_on(scan: Scan, views: np.ndarray, executor: Executor) -> Verdict:
    (verdict,) = executor.fetch([lazy(run_checks, sample_of_scan(scan, views), name="check")])
    return verdict


def run_checks(sample: Sample) -> Verdict:
    may_mend = sample.scan.may_mend
    records = []
    changes: dict[str, object] = {}
    is_by_view = False
    for check in CHECKS:
        findings = _findings_of(check, sample)
        for finding in findings:
            is_by_view |= finding.is_by_view
            records.append(finding.record(is_mended=may_mend and finding.mend is not None))
            if finding.mend is None:
                continue
            if may_mend:
                changes |= finding.mend.changes
            scan = replace(sample.scan, **finding.mend.changes)  # type: ignore[arg-type]
            sample = replace(finding.mend.sample or sample, scan=scan)
        if any(finding.ends_the_checks for finding in findings):
            break
    return Verdict(records, changes, is_by_view)


def _findings_of(check: Check, sample: Sample) -> list[Finding]:
    """Data so odd that a check cannot measure them are still solved, and the user is told."""
    try:
        with np.errstate(all="ignore"):
            return list(check(sample))
    except (ArithmeticError, ValueError, IndexError) as error:
        name = check.__module__.rpartition(".")[2].replace("_", " ")
        text = f"The check on {name} could not judge this scan ({error})."
        return [Finding(cause="unchecked", text=text, remedy="Look at the result with care.")]
