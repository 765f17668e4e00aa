"""The main job, behind `dtomo.reconstruct`: solve a prepared scan, and write its volume and a picture."""

from dataclasses import dataclass, replace
from posixpath import basename

import numpy as np

from dtomo.blocks.executors import Resources
from dtomo.geometry import CircularGeometry
from dtomo.geometry.coverage import is_offset_axis
from dtomo.operators import Operator
from dtomo.pipeline.execution import Execution
from dtomo.pipeline.grids import OverlapWeights
from dtomo.pipeline.jobs.scan_job import ScanWork
from dtomo.pipeline.linear_system import FilteredStart, SolveInputs
from dtomo.pipeline.outcomes import REASONS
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
        inputs = self.inputs_for(workspace, execution, prepared)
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
        workspace.complete(
            summary, self.ome(prepared, workspace.arrays, basename(workspace.output).removesuffix(".zarr"))
        )
        return summary

    def inputs_for(self, workspace: Workspace, execution: Execution, prepared: Prepared) -> SolveInputs:
        """With all that is decided for the whole volume. No whole vector is evaluated for it."""
        return self._suited_to(prepared)

    def _suited_to(self, prepared: Prepared) -> SolveInputs:
        given = self.given
        geometry = prepared.geometry
        may_be_weighted = self.volume.matrix is None and given.takes("weights")
        if may_be_weighted and isinstance(geometry, CircularGeometry) and is_offset_axis(geometry):
            overlap = OverlapWeights(self.scan.shape, float(np.mean(geometry.center)))
            given = replace(given, weights=(overlap, *given.weights))
        if prepared.trusted is not None and given.takes("weights") and not given.options["approximation"]:
            given = replace(given, weights=(prepared.trusted, *given.weights))
        is_padded = any(prepared.layout.margins)
        if is_padded and given.x0 is None and given.mask is None and given.takes("x0"):
            # The rays leave the padding undetermined, and a start from zero would push its share into a bright rim.
            given = replace(given, x0=FilteredStart("coarse"))
        return given
