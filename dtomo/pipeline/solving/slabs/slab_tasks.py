"""What a task does with one slab: survey it, or solve it and write it. Only a few numbers come back."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.blocks import Scalar, Vector, progress
from dtomo.blocks.executors import Executor, Immediate, Threads, computed_here
from dtomo.blocks.nodes import lazy, same
from dtomo.blocks.regions import region_of
from dtomo.blocks.space import edges_by_size, extent, slices_between
from dtomo.blocks.vector import Arguments, add, inner_product
from dtomo.driver.control import InnerControl
from dtomo.driver.loop import Outcome, drive
from dtomo.driver.scheme import scheme_for
from dtomo.driver.setting_up import Execution, SolveInputs, problem_of, start_of
from dtomo.operators import Operator
from dtomo.pipeline.output.writing import fill, slice_picture
from dtomo.pipeline.planning.plan import block_count
from dtomo.pipeline.solving.slabs.ledger import Numbers
from dtomo.rules import History
from dtomo.rules.automatic import NoiseLevel
from dtomo.rules.noise import Noise
from dtomo.rules.stopping import Rule
from dtomo.solvers.krylov.condensed import bidiagonalise
from dtomo.solvers.method import LinearSystem
from dtomo.solvers.registry import method_named
from dtomo.store.drafts import Draft
from dtomo.store.volume import Pyramid


@dataclass(frozen=True)
class Slab:
    """The problem of some slices and their halo. The part `kept` of its solution begins at the slice `first`."""

    A: Operator
    sinogram: ArraySource
    inputs: SolveInputs
    kept: Region
    first: int
    threads: int
    draft: Draft  # which closes when the run ends, and so ends the task too

    def execution(self) -> Execution:
        executor: Executor = Immediate()
        if self.threads > 1 and block_count(self.A) > 1:
            executor = Threads(count=self.threads)
        return Execution(self.A, executor, executor.evaluate, None, InnerControl(self.before_a_step))

    def before_a_step(self) -> None:
        self.draft.require_open()
        progress.begin_a_step()


@dataclass(frozen=True)
class SlicePicture:
    """A PNG of the volume's slice `index`, to be stored at `location`."""

    index: int
    location: str
    draft: Draft


@dataclass(frozen=True)
class Target:
    """Where slabs go: into the `volume`, and one of its slices into a `picture`."""

    volume: Pyramid
    picture: SlicePicture | None = None

    @property
    def piece(self) -> tuple[int, ...]:
        return self.volume.piece

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        self.volume[region] = values
        picture = self.picture
        slices = region[0]
        if picture and slices.start <= picture.index < slices.stop:
            with suppress(Exception):  # a picture that cannot be drawn must not fail the slab
                picture.draft.write(picture.location, slice_picture(values[picture.index - slices.start]))


def with_its_rows_read(
    task: Callable[[Slab, *Arguments], Numbers], slab: Slab, *arguments: *Arguments
) -> Callable[[], Numbers]:
    """The `task`, with the slab's part of the sinogram in memory."""
    rows = slab.sinogram[tuple(slice(0, length) for length in slab.sinogram.shape)]
    return partial(task, replace(slab, sinogram=rows), *arguments)


# A direct method.


def write_directly(slab: Slab, target: Target) -> Numbers:
    """Nothing is evaluated beforehand, so that a cone's band is never there whole."""
    options = slab.inputs.options
    level = NoiseLevel(Noise(), options["tau"])
    problem = LinearSystem(slab.A, Vector.load(slab.A.range, slab.sinogram), same, options, level)
    method = method_named(options["method"]).prepare(problem)
    x = method.solution(method.start(None))
    progress.begin_a_step()
    if len(x.blocks) == 1:
        x = computed_here(x)
    write(slab, x, target)
    return {}


def write_zeros(first: int, shape: tuple[int, ...], target: Target) -> Numbers:
    """Write zeros for slices that no ray meets."""
    zeros = np.broadcast_to(np.float32(0), shape)
    for slices in slices_between(edges_by_size(len(zeros), target.piece[0])):
        target[(slice(first + slices.start, first + slices.stop),)] = zeros[slices]
    return {}


# A stationary method.


def iterate(slab: Slab, steps: int | None, target: Target | None = None) -> Numbers:
    """Take `steps` steps, or else stop by the slab's own rules. Without a `target` the iterate is dropped."""
    execution = slab.execution()
    inputs = slab.inputs
    if steps is not None:
        inputs = replace(inputs, options=inputs.options | {"stop": None, "max_iterations": steps})
        progress.expect(steps)
    problem = problem_of(execution, slab.sinogram, inputs)
    scheme, _ = scheme_for(problem, execution.control)
    scheme = replace(scheme, x0=start_of(execution, slab.sinogram, inputs.x0))
    has_a_halo = extent(slab.kept)[0] < slab.A.domain.shape[0]
    if has_a_halo:
        scheme = replace(scheme, rules=[*scheme.rules, _WithoutTheHalo(slab.kept[0])])
    data_norm = execution.evaluate(_norm_of_rows(problem.b, slab.kept[0])).value
    outcome = drive(scheme, execution.executor, None, execution.control)
    if target is not None:
        write(slab, outcome.x.clip(problem.bounds), target)
    return _numbers_of(outcome) | {"data_norm": [float(data_norm)]}


@dataclass(frozen=True)
class _WithoutTheHalo(Rule):
    """Stops nothing, but measures the residual of the slab's own rows, so that the slabs' squares add up."""

    rows: slice

    reason = ""
    needs_residuals = True

    def measure(self, previous: Vector | None, residual: Vector) -> dict[str, Scalar]:
        return {"own_residual_norm": _norm_of_rows(residual, self.rows)}

    def fires(self, history: History) -> bool:
        return False


def _norm_of_rows(sinogram: Vector, rows: slice) -> Scalar:
    squares = []
    for home, (views, own_rows, columns) in enumerate(sinogram.space.regions):
        shared = slice(max(rows.start, own_rows.start), min(rows.stop, own_rows.stop))
        if shared.start < shared.stop and views.start < views.stop:
            part = region_of(sinogram, (views, shared, columns), home)
            squares.append(Scalar(lazy(inner_product, part, part, None, small=True)))
    return Scalar.of(add, *squares).sqrt()


def _numbers_of(outcome: Outcome) -> Numbers:
    numbers = {name: np.array(values, float).tolist() for name, values in outcome.history.items()}
    if "own_residual_norm" in numbers:
        numbers["residual_norm"] = numbers.pop("own_residual_norm")
    return numbers


# A Krylov method.


def condense(slab: Slab, steps: int) -> Numbers:
    """The slab's bidiagonal form. One more column than `steps` gives the last iterate's gradient."""
    execution = slab.execution()
    problem, _, residual = _with_its_start(slab, execution)
    numbers: Numbers = {"alphas": [], "betas": [], "data_norm": [float(execution.evaluate(problem.b.norm()).value)]}
    progress.expect(steps + 1)
    progress.begin_a_step()
    for column in islice(bidiagonalise(problem.A, residual, execution.evaluate), steps + 1):
        execution.control.check()
        numbers["alphas"].append(column.alpha)
        numbers["betas"].append(column.beta)
    return numbers


def expand(slab: Slab, coefficients: Sequence[float], target: Target) -> Numbers:
    """Make the slab's basis again, and write the sum of its vectors with these `coefficients`."""
    write(slab, _expanded(slab, coefficients), target)
    return {}


def _expanded(slab: Slab, coefficients: Sequence[float]) -> Vector:
    execution = slab.execution()
    problem, x, residual = _with_its_start(slab, execution)
    progress.expect(len(coefficients))
    progress.begin_a_step()
    for coefficient, column in zip(coefficients, bidiagonalise(problem.A, residual, execution.evaluate), strict=False):
        execution.control.check()
        x = execution.evaluate(x + coefficient * column.v)
    return x


def _with_its_start(slab: Slab, execution: Execution) -> tuple[LinearSystem, Vector, Vector]:
    """The problem, the first iterate and its residual."""
    problem = problem_of(execution, slab.sinogram, slab.inputs)
    method = method_named(slab.inputs.options["method"]).prepare(problem)
    x, residual = method.origin(start_of(execution, slab.sinogram, slab.inputs.x0))
    if slab.inputs.x0 is not None:
        x, residual = execution.evaluate((x, residual))
    return problem, x, residual


def write(slab: Slab, x: Vector, target: Target) -> None:
    fill(target, x, slab.kept, slab.execution().executor, slab.first)
