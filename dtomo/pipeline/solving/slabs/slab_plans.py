"""Whether a scan is solved slab by slab, and in which slabs."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil

from dtomo.blocks.workers import Resources
from dtomo.driver.setting_up import SolveInputs
from dtomo.estimation.tuning.best_strength import expected_rounds
from dtomo.estimation.tuning.rows import row_count
from dtomo.operators import Operator
from dtomo.operators.banded import SLAB_SIZES, BandedProjector
from dtomo.operators.filtering import FILTER_SECONDS_A_VALUE, cost_in_products, require_circular
from dtomo.operators.parallel_beam import ParallelProjector
from dtomo.operators.projector import EVEN_SLICES, Projector
from dtomo.pipeline.output import writing
from dtomo.pipeline.planning.plan import (
    SLAB_THICKNESS,
    USUAL_ITERATIONS,
    Cut,
    Plan,
    Slabs,
    memory_per_task,
    places_for_tasks,
    rounds_of,
)
from dtomo.pipeline.planning.planner import DISK_BYTES_A_SECOND, DoesNotFit, does_not_fit, in_memory, make_plan
from dtomo.pipeline.solving.slabs import cone_rounds
from dtomo.solvers.memory import Needs, SlabMode, Vectors
from dtomo.solvers.registry import method_named
from dtomo.solvers.total_variation import fbp_denoiser
from dtomo.solvers.total_variation.rounds import projections_a_round

LARGEST_HELD_STATE = 128 << 30  # Checkpoints of more would take many times the scan's space, and minutes to write.
LARGEST_DIRECT_STATE = 1 << 30  # Slabs give the same volume, and beyond this they spare more time than they cost.
STOPS_BY_THE_NORM = ("auto", "discrepancy", None)  # which need nothing of the slabs but their residual norms
PIECES_IN_FDK = 5  # of a band: read, unpacked, laid out, and filtered to a greater width
SLABS_IN_A_ROUND = 5  # the last iterate, the FDK, their strips, the new iterate, and that in its stored form
BANDS_IN_A_PROJECTION = 4  # the data, the residual so far, a shadow, and the kernel's sums

PILOT_SECONDS_A_VOXEL = 1e-6  # on one thread

PILOT_VECTORS = Vectors(x=5, b=4)  # beside the method's own


def plan_for_a_scan(A: Operator, inputs: SolveInputs, resources: Resources, cut: Cut | None) -> Plan:
    """The plan: in memory if the state fits, else slab by slab if the method allows, and else streaming."""
    inputs = _with_expected_rounds(A, inputs)
    needs = inputs.needs(A)
    streaming = inputs.options["streaming"]
    mode = slab_mode_for(A, inputs)
    was_by_slabs = cut is not None and SLAB_THICKNESS in cut
    if mode is None or streaming is not None or (cut is not None and not was_by_slabs):
        plan = make_plan(A, needs, resources, streaming=streaming, cut=None if was_by_slabs else cut)
    else:
        plan = _whole_or_by_slabs(A, needs, mode, passes_for(A, mode, inputs), resources, cut)
    if needs.is_direct:
        return replace(plan, iterations=0)
    plan = replace(plan, iterations=inputs.options["max_iterations"] or USUAL_ITERATIONS)
    if needs.steps:
        plan = replace(plan, iterations=min(needs.steps, plan.iterations), start_steps=0)
    if method_named(inputs.options["method"]).asks_the_pilot(A, inputs.options):
        return _with_the_pilot(plan, needs)
    return plan


def _with_the_pilot(plan: Plan, needs: Needs) -> Plan:
    """The plan with the pilot's costs. The pilot is one task, which solves a few slices as a parallel beam."""
    assert isinstance(plan.operator, Projector)
    slices, ny, nx = plan.operator.domain.shape
    views, _, columns = plan.operator.range.shape
    slices = min(slices, row_count(require_circular(plan.operator), plan.operator.grid))
    vectors = needs.alive + PILOT_VECTORS
    pilot_bytes = int(writing.VOXEL_BYTES * slices * (vectors.x * ny * nx + vectors.b * views * columns))
    return replace(plan, around_bytes=pilot_bytes, around_seconds=PILOT_SECONDS_A_VOXEL * slices * ny * nx)


def _with_expected_rounds(A: Operator, inputs: SolveInputs) -> SolveInputs:
    if method_named(inputs.options["method"]).asks_the_pilot(A, inputs.options) != "strength":
        return inputs
    return replace(inputs, options=inputs.options | {"rounds": expected_rounds(require_circular(A), inputs)})


def slab_mode_for(A: Operator, inputs: SolveInputs) -> SlabMode | None:
    options = _with_expected_rounds(A, inputs).options
    mode = method_named(options["method"]).slab_mode(A, options)
    if mode is None or options["stop"] not in STOPS_BY_THE_NORM or options["approximation"] or inputs.truth is not None:
        return None
    if isinstance(A, ParallelProjector):
        return mode
    is_a_cone = isinstance(A, BandedProjector) and A.geometry.circular and A.geometry.is_cone and A.grid.shape[0] > 1
    has_rounds = mode.kind == "rounds" and options["max_iterations"] != 0
    if is_a_cone and (mode.kind == "direct" or has_rounds):  # a cone's slab needs no other, until it is projected
        return mode
    return None


def passes_for(A: Operator, mode: SlabMode, inputs: SolveInputs) -> int:
    """A first pass finds what the slabs must agree on, unless that is known."""
    if mode.kind == "rounds" and isinstance(A, BandedProjector):
        return 2 * (inputs.options["rounds"] or 1)  # one through the volume, and one through the residual
    method = method_named(inputs.options["method"])
    has_a_count = inputs.options["stop"] is None or not method.semi_converges
    if mode.kind != "krylov" and has_a_count:
        return 1
    return 2


def _whole_or_by_slabs(
    A: Operator, needs: Needs, mode: SlabMode, passes: int, resources: Resources, cut: Cut | None
) -> Plan:
    tried = list(_plans(A, needs, mode, passes, resources, cut))
    fitting = [plan for plan in tried if plan.task_fits]
    quickest = min(fitting, key=lambda plan: plan.step_seconds, default=None)
    if cut is not None:
        if quickest is None:
            raise does_not_fit(tried, is_resumed=True)
        return quickest
    try:
        together = make_plan(A, needs, resources)
    except DoesNotFit as refusal:
        if quickest is not None:
            return quickest
        raise min(refusal, does_not_fit(tried, is_resumed=False), key=lambda error: error.least_bytes) from None
    largest = LARGEST_HELD_STATE
    if needs.is_direct and isinstance(A, ParallelProjector):
        largest = min(largest, LARGEST_DIRECT_STATE)
    if quickest is not None and (together.streaming or together.state_bytes > largest):
        return quickest
    return together


def _plans(
    A: Operator, needs: Needs, mode: SlabMode, passes: int, resources: Resources, cut: Cut | None
) -> Iterator[Plan]:
    """A plan for each thickness worth trying, with one thread for a task or with all of a worker's."""
    assert isinstance(A, ParallelProjector | BandedProjector)
    nz = A.grid.shape[0]
    for team in dict.fromkeys((1, resources.threads_a_worker)):
        given = A.block_slices if cut is None else cut[SLAB_THICKNESS]
        for thickness in [given] if given else _thicknesses(A, mode, places_for_tasks(resources, team), team):
            slabs = Slabs(thickness, ceil(nz / thickness), mode.halo, passes)
            whole = replace(A, slab=thickness, parts=1)
            scratch_bytes = A.range.nbytes
            if isinstance(whole, BandedProjector):
                *_, whole = whole.streaming_cuts()
                task_bytes, seconds = _cost_of_fdk(whole, team)
                if mode.kind == "rounds":
                    task_bytes, seconds = _cost_of_a_round(whole, mode, team, seconds, passes // 2)
                    scratch_bytes += cone_rounds.scratch_bytes(whole, rounds=passes // 2)
            else:
                task_bytes, seconds = _cost_of_a_slab(whole, needs, mode, team)
                seconds *= passes
                if team == 1 and slabs.count > resources.threads:
                    slabs, task_bytes = _taking_turns_if_they_fit(whole, slabs, task_bytes, resources)
            yield Plan(
                operator=whole,
                resources=resources,
                streaming=False,
                state_bytes=0,
                task_bytes=task_bytes,
                scratch_bytes=scratch_bytes,
                step_seconds=seconds * rounds_of(slabs.count, resources, team),
                team=team,
                slabs=slabs,
            )


def _taking_turns_if_they_fit(
    A: ParallelProjector, slabs: Slabs, task_bytes: int, resources: Resources
) -> tuple[Slabs, int]:
    """A slab keeps the rows that it has read, while the next one reads its own, or the last one's file is written."""
    rows_bytes = A.range.nbytes * (slabs.thickness + 2 * slabs.halo) // A.grid.shape[0]
    file_bytes = min(A.domain.block_nbytes, writing.LARGEST_FILE_BYTES)
    needed_bytes = task_bytes + rows_bytes + max(rows_bytes, file_bytes)
    if needed_bytes > memory_per_task(resources):
        return slabs, task_bytes
    return replace(slabs, take_turns=True), needed_bytes


def _thicknesses(A: ParallelProjector | BandedProjector, mode: SlabMode, places: int, team: int) -> list[int]:
    """The thickest first."""
    nz = A.grid.shape[0]
    if isinstance(A, BandedProjector):
        sizes = set(SLAB_SIZES)
    elif not mode.halo:  # it gains nothing from more than a block for each thread
        sizes = {team * 2**power for power in range(next(A.cuts(1)).slab.bit_length())} | {1}
    else:  # as thick as can be, with the same number for each place
        sizes = {EVEN_SLICES * ceil(nz / places / 2 ** (step / 2) / EVEN_SLICES) for step in range(24)}
    return sorted({min(nz, size) for size in sizes}, reverse=True)


def with_halo(A: ParallelProjector, slices: slice, team: int) -> ParallelProjector:
    """The projector with which a task solves these slices."""
    return next(A.for_slices(slices).cuts(team))


def _cost_of_a_slab(A: ParallelProjector, needs: Needs, mode: SlabMode, team: int) -> tuple[int, float]:
    """The bytes that its task holds, and the seconds of an iteration."""
    if mode.kind != "stationary":  # no old state is held beside a new one
        needs = replace(needs, in_a_task=Vectors())
    own = with_halo(A, slice(0, A.slab + 2 * mode.halo), team)
    plan = in_memory(own, needs, Resources(workers=1, threads=team, memory=0, memory_per_thread=0))
    return plan.solving_bytes, plan.step_seconds


def _cost_of_fdk(A: BandedProjector, team: int) -> tuple[int, float]:
    """Bands overlap, and each slab filters all of its own."""
    task_bytes = 3 * A.domain.block_nbytes + PIECES_IN_FDK * A.piece_bytes
    refiltered_values = (A.transient_bytes - A.range.nbytes) / A.dtype.itemsize
    seconds = cost_in_products(A) * A.product_seconds + FILTER_SECONDS_A_VALUE * refiltered_values
    return task_bytes, seconds * A.slab / A.grid.shape[0] / team


def _cost_of_a_round(
    A: BandedProjector, mode: SlabMode, team: int, fdk_seconds: float, rounds: int
) -> tuple[int, float]:
    """The bytes and the seconds for one slab of a cone, with its share of the projecting."""
    share = A.slab / A.grid.shape[0]
    with_its_halo = 1 + 2 * mode.halo / A.slab
    slab_bytes = int(with_its_halo * A.domain.block_nbytes)
    improving_bytes = SLABS_IN_A_ROUND * slab_bytes + PIECES_IN_FDK * A.piece_bytes
    improving_bytes += team * fbp_denoiser.tile_bytes((A.slab + 2 * mode.halo, *A.grid.shape[1:]))
    projecting_bytes = 3 * A.domain.block_nbytes + BANDS_IN_A_PROJECTION * cone_rounds.band_bytes(A)

    denoising = fbp_denoiser.SECONDS_A_VOXEL * A.domain.size * share / team
    projecting = projections_a_round(A, rounds) * cone_rounds.PROJECTING_IN_BANDS * A.product_seconds * share / team
    storing = 2 * (A.domain.nbytes + A.range.nbytes) * share / DISK_BYTES_A_SECOND
    return max(improving_bytes, projecting_bytes), with_its_halo * (fdk_seconds + denoising) + projecting + storing
