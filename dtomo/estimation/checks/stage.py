"""The stage between reading and planning: run the checks on a subscan, and mend what they prove."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import Node, lazy
from dtomo.errors import DtomoError
from dtomo.estimation.checks import (
    beam_level,
    blocked_views,
    cupping,
    dead_regions,
    impossible_values,
    kind_of_values,
    misfit,
    movement,
    rings,
    saturation,
    signs,
    spots,
    stack_order,
    starvation,
)
from dtomo.estimation.checks.finding import Finding, Mend, notice_of
from dtomo.estimation.file_subscan import FileSubscan, affordable_views, subscan_for_checks
from dtomo.scans.scan import Scan
from dtomo.store.records import FindingRecord

Check = Callable[[FileSubscan], Iterable[Finding]]

# Each sees the subscan without the faults that those before it can mend.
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
    spots.check,
    signs.check,
    misfit.check,
    movement.check,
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
            raise type(error)(" ".join([str(error), *warnings])) from error


@dataclass(frozen=True)
class _Report:
    """What the task that ran the checks sends back."""

    findings: list[FindingRecord]
    mends: list[Mend]  # that are to be made
    is_by_view: bool


def check_scan(scan: Scan, executor: Executor, views: np.ndarray | None = None, *, uses_angles: bool = True) -> Checked:
    """Check and mend a scan for a run. All views are read after all, if some show a fault that goes view by view."""
    if views is None:
        views = affordable_views(scan)
    saw_every_view = len(views) == scan.shape[0]
    report = _report_on(
        subscan_for_checks(scan, views, uses_angles=uses_angles), executor, may_start_over=not saw_every_view
    )
    if report.is_by_view and not saw_every_view:
        return check_scan(scan, executor, np.arange(scan.shape[0]), uses_angles=uses_angles)
    for mend in report.mends:
        scan = mend.applied_to(scan)
    return Checked(scan, report.findings, saw_every_view)


def look_over(scan: Scan, executor: Executor) -> Checked:
    """Check a scan quickly. This mends nothing, and never reads more than it can afford."""
    views = affordable_views(scan)
    return Checked(scan, _report_on(subscan_for_checks(scan, views), executor).findings, len(views) == scan.shape[0])


def _report_on(subscan: Node, executor: Executor, *, may_start_over: bool = False) -> _Report:
    (report,) = executor.fetch([lazy(_run_checks, subscan, may_start_over, name="check")])
    return report


def _run_checks(subscan: FileSubscan, may_start_over: bool) -> _Report:
    may_mend = subscan.scan.may_mend
    records: list[FindingRecord] = []
    mends = []
    is_by_view = False
    for check in CHECKS:
        findings = [finding for finding in _findings_of(check, subscan) if _is_news(finding, records)]
        for finding in findings:
            is_by_view |= finding.is_by_view
            records.append(finding.record(is_mended=may_mend and finding.mend is not None))
            if mend := finding.mend:
                subscan = replace(mend.subscan or subscan, scan=mend.applied_to(subscan.scan))
                mends.append(replace(mend, subscan=None))
        if any(finding.ends_the_checks for finding in findings) or (is_by_view and may_start_over):
            break
    return _Report(records, mends if may_mend else [], is_by_view)


def _is_news(finding: Finding, so_far: list[FindingRecord]) -> bool:
    """A warning is given once for a cause. And a misfit is not unexplained, if a fault has been named and left."""
    left = {record["cause"] for record in so_far if not record["mended"]}
    if finding.cause == "unexplained":
        return not left
    if "metal" in left:  # whose misfit passes for other faults, so only what a correction proves counts
        return finding.mend is not None
    return finding.mend is not None or finding.cause not in left - {"unchecked"}


def _findings_of(check: Check, subscan: FileSubscan) -> list[Finding]:
    """What one check finds. Data so odd that it cannot measure them are still solved, and the user is told."""
    try:
        with np.errstate(all="ignore"):
            return list(check(subscan))
    except (ArithmeticError, ValueError, IndexError) as error:
        name = check.__module__.rpartition(".")[2].replace("_", " ")
        text = f"The check on {name} could not judge this scan ({error})."
        return [Finding(cause="unchecked", text=text, remedy="Look at the result with care.")]
