"""The main job: scan → sinogram → axis and grid → solve → volume."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from posixpath import basename
from typing import Any

import numpy as np

from dtomo.blocks.executors import Resources
from dtomo.geometry import Geometry
from dtomo.geometry.coverage import is_offset_axis
from dtomo.operators import Operator
from dtomo.operators.matrix import Matrix
from dtomo.operators.projectors import make_projector
from dtomo.operators.stack import SliceStack
from dtomo.pipeline import grids
from dtomo.pipeline.axis_search import Finding, search
from dtomo.pipeline.fingerprints import described
from dtomo.pipeline.ingest import ingest, piece_bytes
from dtomo.pipeline.options import SolveOptions
from dtomo.pipeline.plan import Plan, make_plan, needs_of, room_a_task
from dtomo.pipeline.session import Session, Work
from dtomo.pipeline.solving import REASONS, Stage, solve_blocks
from dtomo.pipeline.workspace import Workspace
from dtomo.pipeline.writing import write_preview, write_volume
from dtomo.scans import blanks
from dtomo.scans.scan import Scan
from dtomo.solvers.registry import METHODS
from dtomo.store import outputs, volume
from dtomo.store.arrays import StoredArray


@dataclass(frozen=True)
class Prepared:
    """A scan made ready to solve. `summary` records what was found."""

    geometry: Any
    layout: grids.Layout
    sinogram: Any
    summary: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class ScanWork(Work):
    """A job that starts from a scan. `pads` is False where arrays of the volume's shape have fixed the grid."""

    scan: Scan
    choices: dict[str, Any]
    volume_shape: Any = None
    voxel_size: Any = None
    block_slices: int | None = None
    matrix: Matrix | None = None
    pads: bool = True

    kind = "volume"

    @abstractmethod
    def plan_for(self, A: Operator, resources: Resources, cut: dict[str, int] | None) -> Plan: ...

    @abstractmethod
    def finish(self, space: Workspace, session: Session, stage: Stage, prepared: Prepared) -> dict[str, Any]: ...

    @property
    def inputs(self) -> list[str]:
        stored = [self.matrix.location] if self.matrix and self.matrix.location else []
        return [*super().inputs, *self.scan.files[:1], *self.scan.files[1:][-1:], *stored]

    def plan(self, resources: Resources) -> Plan:
        """Before the scan is read."""
        plan = self._plan(self.scan.geometry, self._layout(self.scan.geometry, None)[0], resources, None)
        return replace(plan, may_grow=self.pads and self.matrix is None)

    def _layout(self, geometry: Geometry, levels: np.ndarray | None) -> tuple[grids.Layout, list[str]]:
        kept = grids.kept_grid(geometry, self.volume_shape, self.voxel_size)
        return grids.padded(geometry, kept, levels) if self.pads else (grids.Layout(kept), [])

    def _plan(self, geometry: Geometry, layout: grids.Layout, resources: Resources, cut: Any) -> Plan:
        if self.matrix is None:
            A: Operator = make_projector(geometry, layout.solved, self.block_slices)
        else:
            A = SliceStack(self.matrix, self.scan.shape[1], self.block_slices)
        return self.plan_for(A, resources, cut)

    def run(self, session: Session) -> dict[str, Any]:
        plan = self.plan(session.resources())
        session.require_visible(self.inputs)
        session.reserve(plan.share)
        return Workspace(self, self.kind, self.choices, session.control).run(partial(self._run, session=session))

    def _run(self, space: Workspace, session: Session) -> dict[str, Any]:
        session.require_visible([space.scratch, space.output])
        prepared = self._prepare(space, session)
        plan = self._plan(prepared.geometry, prepared.layout, session.resources(), space.progress.get("cut"))
        space.note(cut=plan.cut)
        if plan.streaming:
            session.control.notice("The solver's state does not stay in memory, and streams through scratch.")
        stage = Stage.set(plan, session, space.scratch, side_by_side=self.choices.get("method") == "carp")
        return self.finish(
            space, session, stage, replace(prepared, summary=prepared.summary | {"plan": plan.as_dict()})
        )

    def _prepare(self, space: Workspace, session: Session) -> Prepared:
        scan, control = self.scan, session.control
        for note in scan.notes:
            control.notice(note)
        if "finding" not in space.progress:
            self._read_and_search(space, session)
        finding = Finding(**space.progress["finding"])
        for note in finding.notes:
            control.notice(note)
        geometry = finding.applied_to(scan.geometry)
        layout = grids.Layout(
            grids.kept_grid(geometry, self.volume_shape, self.voxel_size), tuple(space.progress["margins"])
        )
        summary = {
            "center": None
            if finding.column is None
            else np.round(scan.file_column(np.array(finding.column)), 9).tolist(),
            "center_confidence": finding.confidence,
            "direction": "reversed" if finding.is_reversed else "as-given",
            "repaired_pixels": space.progress["repaired"],
            "shape": list(layout.kept.shape),
            "solved_shape": list(layout.solved.shape),
            "voxel_size": list(layout.kept.voxel),
            "unit": scan.unit,
            "geometry": described(geometry),
        }
        return Prepared(geometry, layout, self._sinogram(space, space.progress["blank"]), summary)

    def _read_and_search(self, space: Workspace, session: Session) -> None:
        scan, control, executor = self.scan, session.control, session.executor
        control.stage, resources = "reading", session.resources()
        report = ingest(scan, space.scratch, executor, piece_bytes(scan, room_a_task(resources), resources.threads))
        control.stage, finding, blank = "finding the axis", Finding(None), [report.blank_views, report.blank_rows]
        if self.matrix is None:
            light = replace(scan, frames=None, flats=[], darks=[], files=[])  # type: ignore[arg-type]
            read = partial(_rows_of, self._sinogram(space, blank))
            finding = executor.call(search, light, read, report.levels[:, 2], name="find_axis")
        layout, notes = self._layout(finding.applied_to(scan.geometry), report.levels)
        finding.column, finding.notes = np.asarray(finding.column).tolist(), finding.notes + notes + report.notes(scan)
        space.note(finding=vars(finding), margins=layout.margins, repaired=report.repaired, blank=blank)

    def _sinogram(self, space: Workspace, blank: list[list[int]]) -> Any:
        return blanks.filled(StoredArray(f"{space.scratch}/sinogram/0"), self.scan.geometry, *blank)

    def overlap_weights(self, prepared: Prepared) -> list[Any]:
        if self.matrix is not None or not is_offset_axis(prepared.geometry):
            return []
        return [grids.OverlapWeights(self.scan.shape, float(np.mean(prepared.geometry.center)))]

    def ome(self, prepared: Prepared, name: str) -> dict[str, Any]:
        return volume.ome_metadata(name, prepared.layout.kept.shape, prepared.layout.kept.voxel, self.scan.unit)


def _rows_of(sinogram: Any, rows: slice) -> np.ndarray:
    return sinogram[:, rows]


@dataclass(frozen=True, kw_only=True)
class Reconstruct(ScanWork):
    options: SolveOptions

    def plan_for(self, A: Operator, resources: Resources, cut: dict[str, int] | None) -> Plan:
        return make_plan(A, needs_of(A, self.options), resources, streaming=self.options.streaming, cut=cut)

    def finish(self, space: Workspace, session: Session, stage: Stage, prepared: Prepared) -> dict[str, Any]:
        options, control = self.options, session.control
        if METHODS[options.method].takes("weights") and (overlap := self.overlap_weights(prepared)):
            options = replace(options, weights=overlap + [options.weights] * (options.weights is not None))
        if (
            any(prepared.layout.margins)
            and options.x0 is None
            and options.mask is None
            and METHODS[options.method].takes("x0")
        ):
            # The rays leave the padding undetermined, and a start from zero would push its share into a bright rim.
            options = replace(options, x0="fbp", filter="coarse")
        x, summary = solve_blocks(stage, prepared.sinogram, options, control)
        space.begin_writing()
        write_volume(x, prepared.layout.region, space.output, stage.executor)
        picture = outputs.picture_beside(space.output)
        summary = prepared.summary | summary | {"notices": control.notices, "picture": picture}
        title = (
            f"{self.name}: {options.method}, "
            f"stopped at iteration {summary['iterations']} because {REASONS[summary['stop_reason']]}"
        )
        stage.executor.call(write_preview, picture, space.output, title, summary, name="preview")
        space.complete(summary, self.ome(prepared, basename(space.output).removesuffix(".zarr")))
        return summary
