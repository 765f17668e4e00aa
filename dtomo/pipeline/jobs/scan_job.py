"""The jobs on a scan: scan → sinogram → axis and grid → plan, and the main one, behind `dtomo.reconstruct`."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from posixpath import basename
from typing import ClassVar, Self

from dtomo.blocks.workers import Resources
from dtomo.driver.setting_up import SolveInputs
from dtomo.errors import DtomoError, duration
from dtomo.estimation.grids import Layout
from dtomo.geometry import Geometry
from dtomo.operators import Operator
from dtomo.pipeline import starved_rays
from dtomo.pipeline.jobs import scan_costs
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.output.writing import VOXEL_BYTES, levels_in, preview, write_picture
from dtomo.pipeline.planning.plan import Cut, Plan
from dtomo.pipeline.planning.planner import DoesNotFit
from dtomo.pipeline.preparation import Prepared, VolumeChoice, inputs_for_scan, prepare
from dtomo.pipeline.session import Session
from dtomo.pipeline.solving.execution import PlannedExecution
from dtomo.pipeline.solving.outcomes import why_it_stopped
from dtomo.pipeline.solving.slabs.slab_plans import plan_for_a_scan
from dtomo.pipeline.solving.volumes import solve_and_write
from dtomo.pipeline.workspace import Workspace
from dtomo.scans.scan import Scan
from dtomo.solvers.compatibility import checked_for_method
from dtomo.solvers.tuning import UNTUNED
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
    def finish(self, workspace: Workspace, execution: PlannedExecution, prepared: Prepared) -> Summary: ...

    def tuned(self, A: Operator, prepared: Prepared, session: Session, workspace: Workspace) -> Self:
        """This job with what the plan depends on, and only the data can tell."""
        return self

    def set_up(self, prepared: Prepared, session: Session, workspace: Workspace) -> tuple[Self, Prepared, Operator]:
        """What is planned and solved."""
        A = self._operator_for(prepared, workspace)
        return self.tuned(A, prepared, session, workspace), prepared, A

    def _operator_for(self, prepared: Prepared, workspace: Workspace) -> Operator:
        volume = replace(self.volume, model=workspace.decisions.get("model") or self.volume.model)
        return volume.operator(prepared.geometry, prepared.layout, self.systems)

    def expected(self, geometry: Geometry) -> tuple[Geometry, Layout]:
        """What will be solved, as far as that is known before the scan is read."""
        return geometry, self.volume.layout(geometry)[0]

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
        """The plan, as far as it is known before the scan is read."""
        try:
            plan = self._plan_of(self.scan.geometry, resources)
        except DoesNotFit as refusal:
            raise scan_costs.with_advice(refusal, self.scan, partial(self._fits, resources)) from None
        return replace(scan_costs.with_reading_and_writing(plan, self.scan), may_grow=self.volume.pads)

    def _plan_of(self, geometry: Geometry, resources: Resources) -> Plan:
        return self.plan_for(self.volume.operator(*self.expected(geometry), self.systems), resources, None)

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
            shape = self.expected(self.scan.geometry)[1].kept.shape
            scan_costs.require_disk(
                first_plan, self.scan, workspace.scratch, workspace.output, VOXEL_BYTES * prod(shape), session.control
            )
        prepared = prepare(self.scan, self.volume, workspace, session)
        work, prepared, A = self.set_up(prepared, session, workspace)
        plan = session.planned(partial(work.plan_for, A, cut=workspace.decisions.get("cut")))
        plan = scan_costs.with_reading_and_writing(plan, self.scan)
        workspace.decide(cut=plan.cut, model=plan.model)
        prepared.summary["model"] = plan.model
        prepared.summary["plan"] = plan.as_dict()
        if plan.streaming:
            session.control.notice("The solver's state does not stay in memory, and streams through scratch.")
        if plan.slabs:
            session.control.notice(f"The volume is solved slab by slab, {plan.slabs.thickness} slices at a time.")
        return work.finish(workspace, PlannedExecution.of(plan, session, workspace.scratch), prepared)

    def ome(self, prepared: Prepared, image: str, name: str) -> Json:
        kept = prepared.layout.kept
        first = prepared.summary["region"]["first"] if "region" in prepared.summary else (0, 0, 0)
        return ome_metadata(name, kept.shape, kept.voxel, self.scan.unit, levels=len(levels_in(image)), first=first)


@dataclass(frozen=True, kw_only=True)
class Reconstruct(ScanWork):
    given: SolveInputs
    fills_starved_rays: bool = False  # in the place of weights

    kind = "volume"

    def set_up(self, prepared: Prepared, session: Session, workspace: Workspace) -> tuple[Self, Prepared, Operator]:
        return super().set_up(self._filled(prepared, session, workspace), session, workspace)

    def _filled(self, prepared: Prepared, session: Session, workspace: Workspace) -> Prepared:
        if not self.fills_starved_rays:
            return prepared
        session.control.notice(
            "The counts weigh a coarse solve, whose projections stand in for the starved rays. "
            "--rounds 0 weighs the rays themselves, which keeps the metal's own detail and takes many times as long."
        )
        session.control.stage = "solving a coarse copy"
        return starved_rays.with_starved_rays_filled(prepared, workspace.scratch, session.executor)

    def plan_for(self, A: Operator, resources: Resources, cut: Cut | None) -> Plan:
        plan = plan_for_a_scan(A, self.given, resources, cut)
        return scan_costs.with_the_coarse_solve(plan, self.scan.geometry) if self.fills_starved_rays else plan

    def tuned(self, A: Operator, prepared: Prepared, session: Session, workspace: Workspace) -> Self:
        inputs = inputs_for_scan(self.given, prepared, A, session, workspace)
        causes = {finding["cause"] for finding in prepared.summary["findings"]}
        if causes & {"metal", "too-little-beam"} and not (self.given.weights or self.fills_starved_rays):
            time = self._time_of_tv(A, session.resources(), "counts")
            prepared.summary["hint"] = f"--method tv --weights counts would calm the starved rays' streaks.{time}"
        elif hint := inputs.tuning.hint:
            prepared.summary["hint"] = hint + self._time_of_tv(A, session.resources())
        return replace(self, given=inputs)

    def _time_of_tv(self, A: Operator, resources: Resources, weights: str | None = None) -> str:
        options = checked_for_method({"method": "tv"})
        tv = replace(self, given=replace(self.given, options=options, tuning=UNTUNED))
        if weights and starved_rays.runs_in_rounds(options, self.scan.geometry):
            tv = replace(tv, fills_starved_rays=True)
        elif weights:
            tv = replace(tv, given=replace(tv.given, weights=(weights,), may_start_from_fbp=False))
        try:
            plan = scan_costs.with_reading_and_writing(tv.plan_for(A, resources, None), self.scan)
        except DoesNotFit:
            return " It needs more memory."
        return f" It would take about {duration(plan.seconds)}."

    def finish(self, workspace: Workspace, execution: PlannedExecution, prepared: Prepared) -> Summary:
        summary = prepared.summary | solve_and_write(workspace, execution, prepared, self.given)
        summary["notices"] = execution.control.notices
        summary |= self.last_words(summary, workspace, execution.session)
        name = basename(workspace.output).removesuffix(".zarr")
        workspace.complete(summary, self.ome(prepared, workspace.arrays, name))
        return summary

    def last_words(self, summary: Summary, workspace: Workspace, session: Session) -> Summary:
        """What the record gains once the volume is written: the picture beside it."""
        title = (
            f"{self.name}: {summary['method']}, "
            f"stopped at iteration {summary['iterations']} because {why_it_stopped(summary)}"
        )
        return write_picture(partial(preview, name=title, summary=summary), workspace, session)
