"""What the jobs on a scan share: scan → sinogram → axis and grid → plan. `finish` does the rest."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from dtomo.blocks.executors import Resources
from dtomo.operators import Operator
from dtomo.pipeline.execution import Execution
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.plan import Cut, Plan
from dtomo.pipeline.preparation import Prepared, VolumeChoice, prepare
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Workspace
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
        layout, _ = self.volume.layout(self.scan.geometry)
        plan = self.plan_for(self.volume.operator(self.scan.geometry, layout, self.systems), resources, None)
        return replace(plan, may_grow=self.volume.pads)

    def run(self, session: Session) -> Answer:
        self.admitted(session)
        workspace = Workspace(self.destination, self.kind, session.control)
        return Answer(workspace.run(partial(self._run, session)))

    def _run(self, session: Session, workspace: Workspace) -> Summary:
        session.require_visible([workspace.scratch, workspace.output])
        prepared = prepare(self.scan, self.volume, workspace, session)
        volume = replace(self.volume, model=workspace.decisions.get("model") or self.volume.model)
        A = volume.operator(prepared.geometry, prepared.layout, self.systems)
        plan = self.plan_for(A, session.resources(), workspace.decisions.get("cut"))
        workspace.decide(cut=plan.cut, model=plan.model)
        prepared.summary["model"] = plan.model
        prepared.summary["plan"] = plan.as_dict()
        if plan.streaming:
            session.control.notice("The solver's state does not stay in memory, and streams through scratch.")
        return self.finish(workspace, Execution.of(plan, session, workspace.scratch), prepared)

    def ome(self, prepared: Prepared, name: str) -> Json:
        kept = prepared.layout.kept
        return ome_metadata(name, kept.shape, kept.voxel, self.scan.unit)
