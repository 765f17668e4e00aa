"""From a prepared scan to its stored volume, in whichever way the plan says."""

from dataclasses import replace

from dtomo.array_types import Region
from dtomo.blocks import Vector
from dtomo.blocks.space import extent
from dtomo.driver.setting_up import SolveInputs
from dtomo.pipeline.output.writing import complete_the_levels, fill, slices_a_file
from dtomo.pipeline.preparation import Prepared
from dtomo.pipeline.solving.execution import PlannedExecution
from dtomo.pipeline.solving.linear_system import solve_system
from dtomo.pipeline.solving.slabs.ledger import Ledger
from dtomo.pipeline.solving.slabs.passes import solve_by_slabs
from dtomo.pipeline.workspace import Workspace
from dtomo.store import drafts
from dtomo.store.records import Summary
from dtomo.store.volume import Pyramid


def solve_and_write(
    workspace: Workspace, execution: PlannedExecution, prepared: Prepared, inputs: SolveInputs
) -> Summary:
    kept = prepared.layout.region
    if execution.plan.slabs is None:
        execution.control.kept = kept
        x, summary = solve_system(execution, prepared.sinogram, inputs)
        workspace.begin_writing()
        write_volume(x, kept, workspace.arrays, workspace, execution)
        return summary

    workspace.begin_writing(keep=True)
    pyramid = _pyramid(workspace.arrays, kept, execution)
    with pyramid.for_tasks(workspace.output) as target, drafts.opened(workspace.scratch) as draft:
        summary = solve_by_slabs(execution, prepared.sinogram, inputs, kept, target, Ledger(workspace.markers, draft))
    execution.control.stage = "writing"
    complete_the_levels(workspace.arrays, pyramid, workspace, execution.executor)
    return summary


def write_volume(x: Vector, kept: Region, image: str, workspace: Workspace, execution: PlannedExecution) -> None:
    """The `kept` part of `x`, and its smaller levels."""
    pyramid = _pyramid(image, kept, execution)
    with pyramid.for_tasks(workspace.output) as target:
        fill(target, x, kept, execution.executor)
    complete_the_levels(image, pyramid, workspace, replace(execution.executor, team=1, group=1))


def _pyramid(image: str, kept: Region, execution: PlannedExecution) -> Pyramid:
    slab = execution.A.domain.edges[0][1]
    return Pyramid.create(image, extent(kept), slices_a_file(slab, extent(kept), execution.plan.resources))
