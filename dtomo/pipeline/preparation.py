"""Making a scan ready to solve: store its sinogram, find its axis, choose the grid, and ask the pilot."""

from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_types import ArraySource, ShapeLike
from dtomo.driver.control import Control
from dtomo.driver.setting_up import FilteredStart, SolveInputs, with_tuning
from dtomo.estimation import grids
from dtomo.estimation.air import PEAK
from dtomo.estimation.axis_search import AxisEstimate, search
from dtomo.estimation.checks import coverage
from dtomo.estimation.checks.blocked_views import has_strays
from dtomo.estimation.checks.finding import notice_of
from dtomo.estimation.checks.stage import Checked, check_scan
from dtomo.estimation.grids import OverlapWeights
from dtomo.estimation.tuning.deciding import piloted
from dtomo.geometry import Geometry
from dtomo.geometry.coverage import is_offset_axis
from dtomo.operators import Operator
from dtomo.operators.choosing import make_projector, quicker_model
from dtomo.operators.matrix import Matrix
from dtomo.operators.projector import Projector
from dtomo.operators.stack import SliceStack
from dtomo.pipeline.fingerprints import described
from dtomo.pipeline.ingest import Report, ingest, piece_bytes, sinogram_in, what_is_stored
from dtomo.pipeline.planning.plan import memory_per_task
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Workspace
from dtomo.scans.corrections import blanks
from dtomo.scans.left_out import VIEW_LEFT_TO_A_PRIOR, Trusted, dead_boxes
from dtomo.scans.scan import Scan
from dtomo.solvers.registry import method_named
from dtomo.solvers.tuning import UNTUNED, Tuning
from dtomo.store import files
from dtomo.store.records import FindingRecord, Json, Stored, Summary


@dataclass(frozen=True, kw_only=True)
class VolumeChoice:
    """The volume that a user asked for. `pads` is False too where arrays of the volume's shape have fixed the grid."""

    shape: ShapeLike | None = None
    voxel_size: ArrayLike | None = None
    block_slices: int | None = None
    matrix: Matrix | None = None
    pads: bool = True
    pads_the_ends: bool = True  # of a cone. FDK makes each slice by itself, and has no use for that.
    model: str = "auto"
    follows_a_path: bool = False  # a helix or a tipped axis, whose vectors by themselves have a cone's grid

    def layout(self, geometry: Geometry, levels: np.ndarray | None = None) -> tuple[grids.Layout, list[str]]:
        """The grids, and notices on how they were chosen. `levels` are those of `ingest`."""
        if self.follows_a_path:
            return grids.along_a_path(geometry, self.shape, self.voxel_size, levels if self.pads else None)
        kept = grids.kept_grid(geometry, self.shape, self.voxel_size)
        if not self.pads:
            return grids.Layout(kept), []
        layout, notices = grids.padded(geometry, kept, levels)
        ends, sides = layout.margins
        return grids.Layout(kept, (ends if self.pads_the_ends else 0, sides)), notices

    def operator(self, geometry: Geometry, layout: grids.Layout, systems: int | None = None) -> Operator:
        """The operator for a layout. The number of `systems` that are solved at once bears on its model."""
        if self.matrix is not None:
            return SliceStack(self.matrix, geometry.shape[1], self.block_slices)
        return make_projector(geometry, layout.solved, self.block_slices, self.model_for(geometry, layout, systems))

    def model_for(self, geometry: Geometry, layout: grids.Layout, systems: int | None = None) -> str:
        return quicker_model(geometry, layout.solved, systems) if self.model == "auto" else self.model


@dataclass(frozen=True)
class Prepared:
    """A scan that is ready to solve. `summary` records what was found."""

    geometry: Geometry
    layout: grids.Layout
    sinogram: ArraySource
    summary: Summary
    trusted: Trusted | None = None  # weights, which are small for the rays that `sinogram` only fills in


def prepare(scan: Scan, volume: VolumeChoice, workspace: Workspace, session: Session) -> Prepared:
    """Check, read and store the scan, and find its axis. A run that resumes another takes over what that has found."""
    for notice in scan.notes:
        session.control.notice(notice)
    if "finding" in workspace.decisions:
        mended = _mended_as_before(scan, volume.matrix is None, workspace, session)
    else:
        mended = _read_and_search(scan, volume, workspace, session)
    decisions = workspace.decisions
    axis = _stored_axis(decisions["finding"])
    faults = decisions.get("findings", [])
    _tell(faults, session.control)
    for notice in axis.notices:
        session.control.notice(notice)

    geometry = axis.applied_to(scan.with_other_signs(decisions.get("turned_signs", [])).geometry)
    ends, sides = decisions["margins"]
    layout = replace(volume.layout(geometry)[0], margins=(ends, sides))
    center = None
    if axis.column is not None:
        center = np.round(scan.file_column(np.array(axis.column)), 9).tolist()
    summary: Summary = {
        "center": center,
        "center_confidence": axis.confidence,
        "direction": "reversed" if axis.is_reversed else "as-given",
        "findings": faults,
        "repaired_pixels": decisions["repaired"],
        "shape": list(layout.kept.shape),
        "solved_shape": list(layout.solved.shape),
        "voxel_size": list(layout.kept.voxel),
        "unit": scan.unit,
        "geometry": described(geometry),
    }
    if "roll" in decisions:
        summary["roll"] = decisions["roll"]
    if decisions.get("turned_signs"):
        summary["turned_signs"] = decisions["turned_signs"]
    if scan.stage:
        summary["stage"] = {axis: float(meters.mean()) for axis, meters in scan.stage.items()}
    trusted = None
    if decisions.get("left_out_views") or decisions.get("left_out_boxes"):
        trusted = Trusted(scan.shape, decisions["left_out_views"], decisions["left_out_boxes"])
    sinogram = _sinogram(mended, workspace, decisions.get("stored", "sinogram"), decisions["blank"])
    return Prepared(geometry, layout, sinogram, summary, trusted)


def _mended_as_before(scan: Scan, uses_angles: bool, workspace: Workspace, session: Session) -> Scan:
    """Mends are kept only as part of a stored sinogram. Without one, the same checks find them again."""
    decisions = workspace.decisions
    mends = _mended_among(decisions.get("findings", []))
    if decisions.get("stored", "sinogram") == "sinogram" or not mends:
        return scan
    session.control.stage = "checking"
    views = np.arange(scan.shape[0]) if decisions["checked_every_view"] else None
    checked = check_scan(scan, session.executor, views, uses_angles=uses_angles)
    if _mended_among(checked.findings) != mends:
        raise files.Damaged("The checks do not find the same faults again.", f"{workspace.scratch}/sinogram")
    return checked.scan


def _mended_among(findings: list[FindingRecord]) -> list[str]:
    return [finding["cause"] for finding in findings if finding["mended"]]


def _read_and_search(scan: Scan, volume: VolumeChoice, workspace: Workspace, session: Session) -> Scan:
    """Returns the scan with its mends."""
    checked, report = _check_and_read(scan, volume.matrix is None, workspace, session)
    scan = checked.scan
    with checked.explaining_errors():
        report.require_a_signal(scan)
    blank = [sorted({*report.blank_views, *scan.blocked_views}), report.blank_rows]
    left_out_views = []
    if scan.may_mend:
        left_out_views = blank[0]

    session.control.stage = "finding the axis"
    axis = AxisEstimate(None)
    if volume.matrix is None:
        light = scan.without_frames()
        sinogram = _sinogram(scan, workspace, what_is_stored(scan), blank)
        peaks = report.levels[:, PEAK]
        with_all_threads = replace(session.executor, team=session.resources().threads_a_worker)
        with checked.explaining_errors():
            axis = with_all_threads.call(search, light, sinogram, peaks, checked.doubts_the_angles, name="find_axis")

    geometry = axis.applied_to(scan.geometry)
    layout, notices = volume.layout(geometry, report.levels)
    if grids.WIDER_THAN_THE_VIEW in notices and len(scan.columns) + scan.binning[1] <= scan.frames.shape[2]:
        notices.append(
            "Warning: --columns cuts through the object, so the values may be far too high or too low. "
            "For a detail with true values, give --region in its place."
        )
    findings = checked.findings + report.findings(scan)
    if volume.matrix is None and not checked.doubts_the_angles:
        findings += [finding.record() for finding in coverage.check(geometry, layout.kept, report.levels, report.mass)]
    workspace.decide(
        finding={
            "column": np.asarray(axis.column).tolist(),
            "confidence": axis.confidence,
            "is_reversed": axis.is_reversed,
            "notes": [*axis.notices, *notices, *report.notices()],
        },
        findings=findings,
        margins=layout.margins,
        repaired=report.repaired,
        blank=blank,
        left_out_views=left_out_views,
        left_out_boxes=dead_boxes(scan),
        stored=what_is_stored(scan),
        roll=scan.roll.degrees,
        turned_signs=list(scan.turned_signs),
        checked_every_view=checked.saw_every_view,
    )
    return scan


def _check_and_read(
    scan: Scan, uses_angles: bool, workspace: Workspace, session: Session, views: np.ndarray | None = None
) -> tuple[Checked, Report]:
    """Check and store the scan. If that shows stray views that the checks did not see, both are done again."""
    session.control.stage = "checking"
    checked = check_scan(scan, session.executor, views, uses_angles=uses_angles)
    _tell(checked.findings, session.control)

    session.control.stage = "reading"
    resources = session.resources()
    budget = piece_bytes(checked.scan, memory_per_task(resources), resources.threads)
    report = ingest(checked.scan, workspace.scratch, session.executor, budget)
    if checked.saw_every_view or not has_strays(report.mass, report.levels[:, PEAK].mean(), scan.geometry.view_ranks):
        return checked, report
    files.remove(f"{workspace.scratch}/sinogram")
    return _check_and_read(scan, uses_angles, workspace, session, np.arange(scan.shape[0]))


def _tell(faults: list[FindingRecord], control: Control) -> None:
    control.findings = {notice_of(fault): fault["cause"] for fault in faults}
    for notice in control.findings:
        control.notice(notice)


def _sinogram(scan: Scan, workspace: Workspace, stored: Stored, blank: list[list[int]]) -> ArraySource:
    return blanks.filled(sinogram_in(workspace.scratch, scan, stored), scan.geometry, *blank)


def _stored_axis(stored: Json) -> AxisEstimate:
    assert isinstance(stored, dict)
    return AxisEstimate(stored["column"], stored["confidence"], stored["is_reversed"], stored["notes"])


def inputs_for_scan(
    given: SolveInputs, prepared: Prepared, A: Operator, session: Session, workspace: Workspace
) -> SolveInputs:
    """The inputs with all that is decided for the whole volume. No whole vector is evaluated for it."""
    inputs = suited_to(prepared, given, has_a_projector=isinstance(A, Projector))
    return tuned(inputs, prepared.sinogram, A, session, workspace, may_confine=True)


def suited_to(prepared: Prepared, given: SolveInputs, *, has_a_projector: bool = True) -> SolveInputs:
    """The inputs with the weights and the start that the scan calls for."""
    geometry = prepared.geometry
    may_be_weighted = given.takes("weights") and not given.options["approximation"]
    if may_be_weighted and has_a_projector and is_offset_axis(geometry):
        overlap = OverlapWeights(geometry.shape, float(np.mean(geometry.center)))
        given = replace(given, weights=(overlap, *given.weights))
    if may_be_weighted and prepared.trusted is not None:
        trusted = prepared.trusted
        if given.options["method"] == "tv":
            trusted = replace(trusted, view_weight=VIEW_LEFT_TO_A_PRIOR)
        given = replace(given, weights=(trusted, *given.weights))
    is_padded = any(prepared.layout.margins) and geometry.circular is not None
    if is_padded and given.x0 is None and given.mask is None and given.takes("x0"):
        # The rays leave the padding undetermined, and a start from zero would push its share into a bright rim.
        given = replace(given, x0=FilteredStart("coarse"))
    return given


def tuned(
    inputs: SolveInputs,
    sinogram: ArraySource,
    A: Operator,
    session: Session,
    workspace: Workspace | None,
    *,
    may_confine: bool,
) -> SolveInputs:
    if not method_named(inputs.options["method"]).asks_the_pilot(A, inputs.options):
        return inputs
    if workspace and "tuning" in workspace.decisions:
        tuning = Tuning(**cast(dict[str, Any], workspace.decisions["tuning"]))
    elif workspace and files.exists(f"{workspace.scratch}/checkpoint.json"):
        tuning = UNTUNED  # release 0.1 began this run without a pilot, and it must go on as it began
    else:
        session.control.stage = "trying a few rows"
        tuning = piloted(inputs, sinogram, A, session.executor, may_confine=may_confine)
        if workspace:
            workspace.decide(tuning=asdict(tuning))
    return with_tuning(inputs, tuning, A)
