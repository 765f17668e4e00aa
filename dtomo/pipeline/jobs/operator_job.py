"""The jobs on an operator and its data: what they share, and the one behind `dtomo.solve`."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

from dtomo.array_types import ArraySource
from dtomo.blocks import Vector
from dtomo.blocks.executors import Threads
from dtomo.blocks.workers import Resources
from dtomo.driver.setting_up import Execution, SolveInputs
from dtomo.estimation.tuning.cross_validation import cross_validated, suits_cross_validation
from dtomo.operators import Operator
from dtomo.pipeline import preparation
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.output.writing import write_array
from dtomo.pipeline.planning.plan import Cut, Plan
from dtomo.pipeline.planning.planner import make_plan
from dtomo.pipeline.session import Session
from dtomo.pipeline.solving.execution import PlannedExecution
from dtomo.pipeline.solving.linear_system import solve_system
from dtomo.pipeline.workspace import Workspace
from dtomo.store import header, outputs
from dtomo.store.records import Summary

SMALL_BYTES = 1 << 22  # may pass through the scheduler


@dataclass(frozen=True, kw_only=True)
class OperatorWork(Work):
    """A job on an operator. Without an output, small results come back in its answer and others stay in scratch."""

    A: Operator
    b: ArraySource
    sources: tuple[str, ...] = ()  # the stores that A is read from

    kind: ClassVar[str]

    @property
    def inputs(self) -> list[str]:
        return [*super().inputs, *self.sources]

    @abstractmethod
    def plan(self, resources: Resources, cut: Cut | None = None) -> Plan: ...

    @abstractmethod
    def compute(self, execution: Execution) -> tuple[dict[str, Vector], Summary]:
        """Vectors by their names in the store, and the summary."""

    def tuned(self, execution: Execution, session: Session, workspace: Workspace | None) -> Self:
        """This job with what is decided from its data before it is computed."""
        return self

    def run(self, session: Session) -> Answer:
        plan = self.admitted(session)
        if self.destination.output is None:
            return self._without_an_output(plan, session)
        workspace = Workspace(self.destination, self.kind, session.control)
        return Answer(workspace.run(partial(self._into_a_store, session)))

    def _into_a_store(self, session: Session, workspace: Workspace) -> Summary:
        session.require_visible([workspace.scratch, workspace.output])
        plan = session.planned(partial(self.plan, cut=workspace.decisions.get("cut")))
        workspace.decide(cut=plan.cut)
        execution = PlannedExecution.of(plan, session, workspace.scratch)
        vectors, summary = self.tuned(execution, session, workspace).compute(execution)
        workspace.begin_writing()
        for name, x in vectors.items():
            write_array(x, f"{workspace.arrays}/{name}", workspace.output, self.A.image_shape, execution.executor)
        summary["notices"] = session.control.notices
        workspace.complete(summary)
        return summary

    def _without_an_output(self, plan: Plan, session: Session) -> Answer:
        is_local = isinstance(session.executor, Threads)
        comes_back = not plan.streaming and (is_local or self.A.domain.nbytes <= SMALL_BYTES)
        # A small state can be saved through the scheduler, so that the workers need share no folder.
        is_small = comes_back and (is_local or self.A.range.nbytes <= 2 * SMALL_BYTES)
        scratch = None
        if not is_small:
            scratch = f"{self.destination.scratch}/run"
            header.write(scratch, "scratch", complete=True)
            session.require_visible([scratch])

        execution = PlannedExecution.of(plan, session, scratch)
        vectors, summary = self.tuned(execution, session, None).compute(execution)
        answer = Answer(summary | {"notices": session.control.notices})
        shape = self.A.image_shape
        for name, x in vectors.items():
            if comes_back:
                answer.arrays[name] = execution.executor.to_numpy(x).reshape(shape + x.space.system_axis)
            else:
                folder = self.destination.scratch
                answer.arrays[name] = write_array(x, f"{folder}/{name}", folder, shape, execution.executor)
        if scratch:
            outputs.remove_scratch(scratch)
        return answer


@dataclass(frozen=True, kw_only=True)
class Solve(OperatorWork):
    given: SolveInputs

    kind = "solution"

    def plan(self, resources: Resources, cut: Cut | None = None) -> Plan:
        needs = self.given.needs(self.A)
        return make_plan(self.A, needs, resources, streaming=self.given.options["streaming"], cut=cut)

    def tuned(self, execution: Execution, session: Session, workspace: Workspace | None) -> Self:
        if suits_cross_validation(execution.A, self.given):
            return replace(self, given=cross_validated(self.given, self.b, execution))
        # The system is the user's own, so no voxel is taken out of it.
        given = preparation.tuned(self.given, self.b, execution.A, session, workspace, may_confine=False)
        return replace(self, given=given)

    def compute(self, execution: Execution) -> tuple[dict[str, Vector], Summary]:
        x, summary = solve_system(execution, self.b, self.given)
        return {"0": x}, summary
