"""Setting up a solve: from its options and its arrays to the `LinearSystem` that a method takes, and to its start."""

from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.blocks import Evaluate, Vector
from dtomo.blocks.executors import Executor
from dtomo.blocks.windows import window
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.control import Control
from dtomo.driver.loading import Bound, Weights, data_by_rows, finite, load_bounds, load_data
from dtomo.operators import Operator
from dtomo.operators.confined import Confined, FieldOfView
from dtomo.operators.filtering import filtered_backprojection, require_circular
from dtomo.operators.projector import Projector
from dtomo.options.solve_options import SolveOptions
from dtomo.rules.automatic import NoiseLevel
from dtomo.rules.noise import Noise
from dtomo.solvers.memory import Needs, Vectors
from dtomo.solvers.method import LinearSystem
from dtomo.solvers.registry import method_named
from dtomo.solvers.tuning import UNTUNED, Tuning

Given = TypeVar("Given")
SLICES = 0  # the axis of a volume
VIEWS, ROWS = 0, 1  # the axes of a sinogram


def _part(value: Given, axis: int, span: slice) -> Given:
    if value is not None and isinstance(value, ArraySource):  # a protocol's test is slow, for 1,000 slabs
        return cast(Given, window(value, axis, span))
    return value


@dataclass(frozen=True)
class FilteredStart:
    """Start from filtered back-projection, with this window on the ramp."""

    window: str
    field: FieldOfView | None = None  # outside which it is zero
    blur: float = 0.0  # of a Gaussian, in pixels


@dataclass(frozen=True, kw_only=True)
class SolveInputs:
    """A solve's checked options. Those that are arrays have fields of their own, in the shapes of A's spaces and
    within reach of the workers.
    """

    options: SolveOptions
    x0: ArraySource | FilteredStart | float | None = None
    truth: ArraySource | None = None
    bounds: tuple[Bound, Bound] | None = None
    mask: ArraySource | None = None
    weights: tuple[Weights, ...] = ()  # which multiply each other
    augment: tuple[ArraySource, ...] = ()
    preconditioner: Operator | None = None
    regularizer: Operator | None = None  # the user's own L
    noise: Noise | None = None  # the whole problem's, where it is not to be read off these data
    tuning: Tuning = UNTUNED
    may_start_from_fbp: bool = False  # the user gave nothing, such as weights or a start, that an FBP would pass by

    def for_rows(self, rows: slice) -> "SolveInputs":
        """The inputs for some rows of a parallel-beam scan, and for the slices that face them."""
        return replace(
            self,
            x0=_part(self.x0, SLICES, rows),
            truth=_part(self.truth, SLICES, rows),
            bounds=self.bounds and (_part(self.bounds[0], SLICES, rows), _part(self.bounds[1], SLICES, rows)),
            mask=_part(self.mask, ROWS, rows),
            weights=tuple(_part(weights, ROWS, rows) for weights in self.weights),
            augment=tuple(_part(vector, SLICES, rows) for vector in self.augment),
        )

    def for_views(self, views: slice) -> "SolveInputs":
        weights = tuple(_part(weights, VIEWS, views) for weights in self.weights)
        return replace(self, mask=_part(self.mask, VIEWS, views), weights=weights)

    def takes(self, option: str) -> bool:
        return option in method_named(self.options["method"]).takes

    def needs(self, A: Operator) -> Needs:
        return method_named(self.options["method"]).needs(
            A, self.options, self._vectors() + self._for_the_regularizer(A)
        )

    def _for_the_regularizer(self, A: Operator) -> Vectors:
        """What L holds: its entries, its rows of the residual and of two products, and x in its own cut."""
        L = self.regularizer
        if L is None:
            return Vectors()
        return Vectors(x=L.resident_bytes / A.domain.nbytes + 3 * L.shape[0] / A.shape[1] + 2)

    def _vectors(self) -> Vectors:
        """What the arrays hold through a run."""
        vectors = Vectors(x=2 * len(self.augment), b=len(self.augment))  # W, what is left of it, and A W
        vectors += Vectors(x=sum(hasattr(bound, "shape") for bound in self.bounds or ()))
        if self.truth is not None:
            vectors += Vectors(x=1)
        if self.weights or self.mask is not None:
            vectors += Vectors(b=2)  # the scale, and b times it
        return vectors


@dataclass(frozen=True)
class Execution:
    """Where a solve runs. `evaluate` computes what is constant through it, which outlives the state's checkpoints."""

    A: Operator
    executor: Executor
    evaluate: Evaluate
    checkpoints: Checkpoints | None
    control: Control


def problem_of(execution: Execution, source: ArraySource, inputs: SolveInputs) -> LinearSystem:
    """The data and the other arrays, loaded, checked and weighted."""
    A = execution.A
    evaluate = execution.evaluate
    options = inputs.options
    data = load_data(A, source, evaluate, inputs.mask, inputs.weights)
    noise = _known_noise(inputs) or data.noise(A, evaluate).times(inputs.tuning.noise_spread)
    bounds = None
    if inputs.bounds is not None:
        bounds = load_bounds(A.domain, inputs.bounds, evaluate)
    preconditioner = None
    if inputs.preconditioner is not None:
        preconditioner = inputs.preconditioner.for_systems(A.domain.systems, A.dtype.name)
    L = inputs.regularizer
    if L is not None:
        L = L.for_systems(A.domain.systems, A.dtype.name)
        if not execution.executor.spill:
            L = L.resident(evaluate)
    augment = [Vector.load(A.domain, vector) for vector in inputs.augment]
    if field := field_of_view(A, inputs.tuning):
        A = Confined(A, field)
    A, b = data.weighted(A, evaluate)
    level = NoiseLevel(noise, options["tau"])
    return LinearSystem(A, b, evaluate, options, level, bounds, augment, preconditioner, inputs.tuning, L)


def field_of_view(A: Operator, tuning: Tuning) -> FieldOfView | None:
    """The voxels that the object is known to lie in."""
    if tuning.object_reach is None:
        return None
    assert isinstance(A, Projector)
    return FieldOfView.within(tuning.object_reach, require_circular(A), A.grid)


def with_tuning(inputs: SolveInputs, tuning: Tuning, A: Operator) -> SolveInputs:
    """The inputs with the start and the weights that go with the pilot's findings."""
    inputs = replace(inputs, tuning=tuning)
    if tuning.rounds:  # an FBP has weights of its own for an offset axis, and continues a wide object itself
        return replace(inputs, x0=None, weights=())
    if tuning.start_blur is not None:
        inputs = replace(inputs, x0=FilteredStart("ramp", blur=tuning.start_blur))
    if isinstance(inputs.x0, FilteredStart):
        inputs = replace(inputs, x0=replace(inputs.x0, field=field_of_view(A, tuning)))
    return inputs


def noise_of(A: Operator, source: ArraySource, inputs: SolveInputs, executor: Executor) -> Noise:
    """The noise that `problem_of` finds in a scan, from tasks that each read one detector row."""
    if known := _known_noise(inputs):
        return known
    data = data_by_rows(A, source, inputs.mask, inputs.weights)
    return data.noise(A, executor.evaluate).times(inputs.tuning.noise_spread)


def _known_noise(inputs: SolveInputs) -> Noise | None:
    given = inputs.options["noise_norm"]
    if inputs.noise is None and isinstance(given, float | np.ndarray):
        return Noise(given, is_given=True)
    return inputs.noise


def start_of(execution: Execution, data: ArraySource, x0: ArraySource | FilteredStart | float | None) -> Vector | None:
    A = execution.A
    if x0 is None:
        return None
    if isinstance(x0, FilteredStart):
        b = Vector.load(A.range, data).map(np.nan_to_num)
        start = filtered_backprojection(A, b, x0.window, x0.blur, x0.field)
        return x0.field.only(start) if x0.field else start
    if isinstance(x0, float | int):
        return Vector.full(A.domain, x0)
    finite("x0", Vector.load(A.domain, x0), execution.evaluate)
    return Vector.load(A.domain, x0)  # read again when needed, and not held through the run
