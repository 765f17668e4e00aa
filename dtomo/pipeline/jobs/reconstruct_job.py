"""The main job, behind `dtomo.reconstruct`: solve a prepared scan, and write its volume and a picture."""

from dataclasses import dataclass
from posixpath import basename

from dtomo.blocks.executors import Resources
from dtomo.operators import Operator
from dtomo.pipeline.execution import Execution
from dtomo.pipeline.jobs.scan_job import ScanWork
from dtomo.pipeline.linear_system import SolveInputs
from dtomo.pipeline.outcomes import REASONS
from dtomo.pipeline.pilot.deciding import inputs_for_scan
from dtomo.pipeline.plan import Cut, Plan
from dtomo.pipeline.preparation import Prepared
from dtomo.pipeline.slabs.slab_plans import plan_for_a_scan
from dtomo.pipeline.volumes import solve_and_write
from dtomo.pipeline.workspace import Workspace
from dtomo.pipeline.writing import write_preview
from dtomo.store import outputs
from dtomo.store.records import Summary


@dataclass(frozen=True, kw_only=True)
class Reconstruct(ScanWork):
    given: SolveInputs

    kind = "volume"

    def plan_for(self, A: Operator, resources: Resources, cut: Cut | None) -> Plan:
        return plan_for_a_scan(A, self.given, resources, cut)

    def finish(self, workspace: Workspace, execution: Execution, prepared: Prepared) -> Summary:
        inputs = inputs_for_scan(self.given, prepared, execution, workspace)
        summary = prepared.summary | solve_and_write(workspace, execution, prepared, inputs)
        summary["notices"] = execution.control.notices
        title = (
            f"{self.name}: {summary['method']}, "
            f"stopped at iteration {summary['iterations']} because {REASONS[summary['stop_reason']]}"
        )
        with workspace.optional("The picture"):
            picture = outputs.picture_beside(workspace.output)
            execution.executor.call(write_preview, picture, workspace.arrays, title, summary, name="preview")
            summary["picture"] = picture
        name = basename(workspace.output).removesuffix(".zarr")
        workspace.complete(summary, self.ome(prepared, workspace.arrays, name))
        return summary
