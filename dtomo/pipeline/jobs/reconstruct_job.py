"""The main job, behind `dtomo.reconstruct`: solve a prepared scan, and write its volume and a picture."""

from dataclasses import dataclass, replace
from posixpath import basename
from typing import Self

from dtomo.blocks.executors import Resources
from dtomo.errors import duration
from dtomo.operators import Operator
from dtomo.pipeline import room
from dtomo.pipeline.execution import Execution
from dtomo.pipeline.jobs.scan_job import ScanWork
from dtomo.pipeline.linear_system import SolveInputs
from dtomo.pipeline.outcomes import why_it_stopped
from dtomo.pipeline.pilot.deciding import inputs_for_scan
from dtomo.pipeline.plan import Cut, Plan
from dtomo.pipeline.planning import NoRoom
from dtomo.pipeline.preparation import Prepared
from dtomo.pipeline.session import Session
from dtomo.pipeline.slabs.slab_plans import plan_for_a_scan
from dtomo.pipeline.volumes import solve_and_write
from dtomo.pipeline.workspace import Workspace
from dtomo.pipeline.writing import write_preview
from dtomo.solvers.compatibility import checked_for_method
from dtomo.solvers.tuning import UNTUNED
from dtomo.store import outputs
from dtomo.store.records import Summary


@dataclass(frozen=True, kw_only=True)
class Reconstruct(ScanWork):
    given: SolveInputs

    kind = "volume"

    def plan_for(self, A: Operator, resources: Resources, cut: Cut | None) -> Plan:
        return plan_for_a_scan(A, self.given, resources, cut)

    def tuned(self, A: Operator, prepared: Prepared, session: Session, workspace: Workspace) -> Self:
        inputs = inputs_for_scan(self.given, prepared, A, session, workspace)
        if hint := inputs.tuning.hint:
            prepared.summary["hint"] = hint + self._time_of_tv(A, session.resources())
        return replace(self, given=inputs)

    def _time_of_tv(self, A: Operator, resources: Resources) -> str:
        options = checked_for_method({"method": "tv"})
        tv = replace(self.given, options=options, tuning=UNTUNED)
        try:
            plan = room.with_reading_and_writing(plan_for_a_scan(A, tv, resources, None), self.scan)
        except NoRoom:
            return " It needs more memory."
        return f" It would take about {duration(plan.seconds)}."

    def finish(self, workspace: Workspace, execution: Execution, prepared: Prepared) -> Summary:
        summary = prepared.summary | solve_and_write(workspace, execution, prepared, self.given)
        summary["notices"] = execution.control.notices
        title = (
            f"{self.name}: {summary['method']}, "
            f"stopped at iteration {summary['iterations']} because {why_it_stopped(summary)}"
        )
        with workspace.optional("The picture"):
            picture = outputs.picture_beside(workspace.output)
            execution.executor.call(write_preview, picture, workspace.arrays, title, summary, name="preview")
            summary["picture"] = picture
        name = basename(workspace.output).removesuffix(".zarr")
        workspace.complete(summary, self.ome(prepared, workspace.arrays, name))
        return summary
