"""The job behind `dtomo.solve`."""

from dataclasses import dataclass

from dtomo.blocks import Vector
from dtomo.blocks.executors import Resources
from dtomo.pipeline.execution import Execution
from dtomo.pipeline.jobs.operator_job import OperatorWork
from dtomo.pipeline.linear_system import SolveInputs, solve_system
from dtomo.pipeline.plan import Cut, Plan
from dtomo.store.records import Summary


@dataclass(frozen=True, kw_only=True)
class Solve(OperatorWork):
    given: SolveInputs

    kind = "solution"

    def plan(self, resources: Resources, cut: Cut | None = None) -> Plan:
        return self.given.plan(self.A, resources, cut)

    def compute(self, execution: Execution) -> tuple[dict[str, Vector], Summary]:
        x, summary = solve_system(execution, self.b, self.given)
        return {"0": x}, summary
