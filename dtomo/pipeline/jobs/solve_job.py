"""The job behind `dtomo.solve`."""

from dataclasses import dataclass, replace
from typing import Self

from dtomo.blocks import Vector
from dtomo.blocks.executors import Resources
from dtomo.pipeline.execution import Execution
from dtomo.pipeline.jobs.operator_job import OperatorWork
from dtomo.pipeline.linear_system import SolveInputs, solve_system
from dtomo.pipeline.pilot import deciding
from dtomo.pipeline.pilot.cross_validation import cross_validated, suits_cross_validation
from dtomo.pipeline.plan import Cut, Plan
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Workspace
from dtomo.store.records import Summary


@dataclass(frozen=True, kw_only=True)
class Solve(OperatorWork):
    given: SolveInputs

    kind = "solution"

    def plan(self, resources: Resources, cut: Cut | None = None) -> Plan:
        return self.given.plan(self.A, resources, cut)

    def tuned(self, execution: Execution, session: Session, workspace: Workspace | None) -> Self:
        if suits_cross_validation(execution.A, self.given):
            return replace(self, given=cross_validated(self.given, self.b, execution))
        # The system is the user's own, so no voxel is taken out of it.
        given = deciding.tuned(self.given, self.b, execution.A, session, workspace, may_confine=False)
        return replace(self, given=given)

    def compute(self, execution: Execution) -> tuple[dict[str, Vector], Summary]:
        x, summary = solve_system(execution, self.b, self.given)
        return {"0": x}, summary
