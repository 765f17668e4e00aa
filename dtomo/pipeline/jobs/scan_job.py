"""What the jobs on a scan share: scan → sinogram → axis and grid → plan. `finish` does the rest."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import ClassVar, Self

from dtomo.blocks.executors import Resources
from dtomo.errors import DtomoError
from dtomo.geometry import Geometry
from dtomo.operators import Operator
from dtomo.pipeline import room
from dtomo.pipeline.execution import Execution
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.plan import Cut, Plan
from dtomo.pipeline.planning import NoRoom
from dtomo.pipeline.preparation import Prepared, VolumeChoice, prepare
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Workspace
from dtomo.pipeline.writing import VOXEL_BYTES, levels_in
from dtomo.scans.scan import Scan
from dtomo.store.records import Json, Summary
from dtomo.store.volume import ome_metadata


@dataclass(frozen=True, kw_only=True)
class ScanWork(Work):
    scan: Scan
    volume: VolumeChoice

    kind: ClassVar[str]

    @abstractmethod
    def plan_for(self, A: Operator, resources: Resources, cut: Cut | None) -> Plan: ...

    @abstractmethod
    def finish(self, workspace: Workspace, execution: Execution, prepared: Prepared) -> Summary: ...

    def tuned(self, A: Operator, prepared: Prepared, session: Session, workspace: Workspace) -> Self:
        """With what the plan depends on, and only the data can tell."""
        return self

    @property
    def systems(self) -> int | None:
        """How many it solves at once, if memory allows."""
        return None

    @property
    def inputs(self) -> list[str]:
        # Of a scan's many files, the first and the last stand for all.
        locations = [*super().inputs, *self.scan.files[:1], *self.scan.files[1:][-1:]]
        if self.volume.matrix and self.volume.matrix.location:
            locations.append(self.volume.matrix.location)
        return locations

    def plan(self, resources: Resources) -> Plan:
        """Before the scan is read."""
        try:
            plan = self._plan_of(self.scan.geometry, resources)
        except NoRoom as refusal:
            raise room.with_advice(refusal, self.scan, partial(self._fits, resources)) from None
        return replace(room.with_reading_and_writing(plan, self.scan), may_grow=self.volume.pads)

    def _plan_of(self, geometry: Geometry, resources: Resources) -> Plan:
        layout, _ = self.volume.layout(geometry)
        return self.plan_for(self.volume.operator(geometry, layout, self.systems), resources, None)

    def _fits(self, resources: Resources, geometry: Geometry) -> bool:
        try:
            self._plan_of(geometry, resources)
        except DtomoError:
            return False
        return True

    def run(self, session: Session) -> Answer:
        plan = self.admitted(session)
        workspace = Workspace(self.destination, self.kind, session.control)
        return Answer(workspace.run(partial(self._run, session, plan)))

    def _run(self, session: Session, first_plan: Plan, workspace: Workspace) -> Summary:
        session.require_visible([workspace.scratch, workspace.output])
        if "finding" not in workspace.decisions:  # or else part of the space is this run's already
            shape = self.volume.layout(self.scan.geometry)[0].kept.shape
            room.require_disk(
                first_plan, workspace.scratch, workspace.output, VOXEL_BYTES * prod(shape), session.control
            )
        prepared = prepare(self.scan, self.volume, workspace, session)
        volume = replace(self.volume, model=workspace.decisions.get("model") or self.volume.model)
        A = volume.operator(prepared.geometry, prepared.layout, self.systems)
        work = self.tuned(A, prepared, session, workspace)
        plan = work.plan_for(A, session.resources(), workspace.decisions.get("cut"))
        plan = room.with_reading_and_writing(plan, self.scan)
        workspace.decide(cut=plan.cut, model=plan.model)
        prepared.summary["model"] = plan.model
        prepared.summary["plan"] = plan.as_dict()
        if plan.streaming:
            session.control.notice("The solver's state does not stay in memory, and streams through scratch.")
        if plan.slabs:
            session.control.notice(f"The volume is solved slab by slab, {plan.slabs.thickness} slices at a time.")
        return work.finish(workspace, Execution.of(plan, session, workspace.scratch), prepared)

    def ome(self, prepared: Prepared, image: str, name: str) -> Json:
        kept = prepared.layout.kept
        return ome_metadata(name, kept.shape, kept.voxel, self.scan.unit, levels=len(levels_in(image)))
