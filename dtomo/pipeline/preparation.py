"""Making a scan ready to solve: store its sinogram, find its axis, and choose the grid."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_types import ArraySource, ShapeLike
from dtomo.driver.control import Control
from dtomo.geometry import Geometry
from dtomo.operators import Operator
from dtomo.operators.choosing import make_projector, quicker_model
from dtomo.operators.matrix import Matrix
from dtomo.operators.stack import SliceStack
from dtomo.pipeline import grids
from dtomo.pipeline.axis_search import Finding, search
from dtomo.pipeline.fingerprints import described
from dtomo.pipeline.ingest import PEAK, Report, ingest, piece_bytes
from dtomo.pipeline.plan import room_a_task
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Workspace
from dtomo.scans.checks.blocked_views import has_strays
from dtomo.scans.checks.finding import notice_of
from dtomo.scans.checks.stage import Checked, check_scan
from dtomo.scans.corrections import blanks
from dtomo.scans.left_out import Trusted, dead_boxes
from dtomo.scans.scan import Scan
from dtomo.store import files
from dtomo.store.arrays import StoredArray
from dtomo.store.records import FindingRecord, Summary


@dataclass(frozen=True, kw_only=True)
class VolumeChoice:
    """The volume that a user asked for. `pads` is False too where arrays of the volume's shape have fixed the grid."""

    shape: ShapeLike | None = None
    voxel_size: ArrayLike | None = None
    block_slices: int | None = None
    matrix: Matrix | None = None
    pads: bool = True
    model: str = "auto"

    def layout(self, geometry: Geometry, levels: np.ndarray | None = None) -> tuple[grids.Layout, list[str]]:
        """The grids, and notes on how they were chosen. `levels` are those of `ingest`."""
        kept = grids.kept_grid(geometry, self.shape, self.voxel_size)
        if self.pads:
            return grids.padded(geometry, kept, levels)
        return grids.Layout(kept), []

    def operator(self, geometry: Geometry, layout: grids.Layout, systems: int | None = None) -> Operator:
        """`systems` says how many will be solved at once, which bears on the choice of the model."""
        if self.matrix is not None:
            return SliceStack(self.matrix, geometry.shape[1], self.block_slices)
        model = self.model
        if model == "auto":
            model = quicker_model(geometry, layout.solved, systems)
        return make_projector(geometry, layout.solved, self.block_slices, model)


@dataclass(frozen=True)
class Prepared:
    """`summary` records what was found."""

    geometry: Geometry
    layout: grids.Layout
    sinogram: ArraySource
    summary: Summary
    trusted: Trusted | None = None  # weights, which are small for the rays that `sinogram` only fills in


def prepare(scan: Scan, volume: VolumeChoice, workspace: Workspace, session: Session) -> Prepared:
    """What a run that is being resumed has found already is not looked for again."""
    for note in scan.notes:
        session.control.notice(note)
    if "finding" not in workspace.decisions:
        _read_and_search(scan, volume, workspace, session)
    decisions = workspace.decisions
    finding = Finding(**cast(dict[str, Any], decisions["finding"]))
    faults = decisions.get("findings", [])
    _tell(faults, session.control)
    for note in finding.notes:
        session.control.notice(note)

    geometry = finding.applied_to(scan.geometry)
    ends, sides = decisions["margins"]
    layout = grids.Layout(grids.kept_grid(geometry, volume.shape, volume.voxel_size), (ends, sides))
    center = None
    if finding.column is not None:
        center = np.round(scan.file_column(np.array(finding.column)), 9).tolist()
    summary: Summary = {
        "center": center,
        "center_confidence": finding.confidence,
        "direction": "reversed" if finding.is_reversed else "as-given",
        "findings": faults,
        "repaired_pixels": decisions["repaired"],
        "shape": list(layout.kept.shape),
        "solved_shape": list(layout.solved.shape),
        "voxel_size": list(layout.kept.voxel),
        "unit": scan.unit,
        "geometry": described(geometry),
    }
    trusted = None
    if decisions.get("left_out_views") or decisions.get("left_out_boxes"):
        trusted = Trusted(scan.shape, decisions["left_out_views"], decisions["left_out_boxes"])
    return Prepared(geometry, layout, _sinogram(scan, workspace, decisions["blank"]), summary, trusted)


def _read_and_search(scan: Scan, volume: VolumeChoice, workspace: Workspace, session: Session) -> None:
    checked, report = _check_and_read(replace(scan, angles_are_used=volume.matrix is None), workspace, session)
    scan = checked.scan
    with checked.explaining_errors():
        report.require_a_signal(scan)
    blank = [sorted({*report.blank_views, *scan.blocked_views}), report.blank_rows]
    left_out_views = []
    if scan.may_mend:
        left_out_views = blank[0]

    session.control.stage = "finding the axis"
    finding = Finding(None)
    if volume.matrix is None:
        # The search reads the sinogram, so the frames need not travel with it.
        light = replace(scan, frames=None, flats=[], darks=[], files=[])  # type: ignore[arg-type]
        read = partial(_rows_of, _sinogram(scan, workspace, blank))
        peaks = report.levels[:, PEAK]
        with checked.explaining_errors():
            finding = session.executor.call(search, light, read, peaks, checked.doubts_the_angles, name="find_axis")

    layout, notes = volume.layout(finding.applied_to(scan.geometry), report.levels)
    finding.column = np.asarray(finding.column).tolist()
    finding.notes += notes + report.notes()
    workspace.decide(
        finding=vars(finding),
        findings=checked.findings + report.findings(scan),
        margins=layout.margins,
        repaired=report.repaired,
        blank=blank,
        left_out_views=left_out_views,
        left_out_boxes=dead_boxes(scan),
    )


def _check_and_read(
    scan: Scan, workspace: Workspace, session: Session, views: np.ndarray | None = None
) -> tuple[Checked, Report]:
    """If reading shows stray views that the checks did not sample, they are checked, and the scan is read again."""
    session.control.stage = "checking"
    checked = check_scan(scan, session.executor, views)
    _tell(checked.findings, session.control)

    session.control.stage = "reading"
    resources = session.resources()
    budget = piece_bytes(checked.scan, room_a_task(resources), resources.threads)
    report = ingest(checked.scan, workspace.scratch, session.executor, budget)
    if checked.saw_every_view or not has_strays(report.mass, report.levels[:, PEAK].mean(), scan.geometry.view_ranks):
        return checked, report
    files.remove(f"{workspace.scratch}/sinogram")
    return _check_and_read(scan, workspace, session, np.arange(scan.shape[0]))


def _tell(faults: list[FindingRecord], control: Control) -> None:
    control.findings = {notice_of(fault): fault["cause"] for fault in faults}
    for notice in control.findings:
        control.notice(notice)


def _sinogram(scan: Scan, workspace: Workspace, blank: list[list[int]]) -> ArraySource:
    return blanks.filled(StoredArray(f"{workspace.scratch}/sinogram/0"), scan.geometry, *blank)


def _rows_of(sinogram: ArraySource, rows: slice) -> np.ndarray:
    return sinogram[slice(None), rows]
