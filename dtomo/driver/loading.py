"""Loading a system's arrays as vectors, where the workers check them, and weighing its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.blocks import Bounds, Evaluate, Scalar, Space, Vector
from dtomo.blocks.space import edges_by_size
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.operators.composed import Weighted
from dtomo.rules.noise import Noise, read_noise

Bound = ArraySource | float | None
Weights = ArraySource | str  # "counts" takes them from the data
THICKEST = 20  # line integral, beyond which a ray's weight falls no further


@dataclass(frozen=True)
class Data:
    """The right-hand side, and the root of each row's weight if there are weights."""

    b: Vector
    scale: Vector | None

    def weighted(self, A: Operator, evaluate: Evaluate) -> tuple[Operator, Vector]:
        if self.scale is None:
            return A, self.b
        return Weighted(A, self.scale), evaluate(self.b * self.scale)

    def noise(self, A: Operator, evaluate: Evaluate) -> Noise:
        """The noise, as far as it can be read off the data."""
        sinogram = A.as_sinogram(self.b)
        if sinogram is None:
            return Noise()
        scale = None if self.scale is None else A.as_sinogram(self.scale)
        norms = read_noise(sinogram, A.view_ranks, scale)
        if norms is None:
            return Noise()
        norm, unresolved = evaluate(norms).value
        if not A.range.lane_axis:  # the allowance for fine detail is fitted for projections
            return Noise(norm)
        return Noise(norm, unresolved)


def load_data(
    A: Operator, data: ArraySource, evaluate: Evaluate, mask: ArraySource | None = None, weights: Sequence[Weights] = ()
) -> Data:
    b = Vector.load(A.range, data)
    scale = _scale_of(mask, weights, lambda name, source: _not_negative(name, source, b, evaluate))
    if scale is None:
        return Data(finite("b", b, evaluate), None)
    scale = evaluate(scale)
    return Data(finite("b", b.map(_where_seen, scale), evaluate), scale)


def data_by_rows(A: Operator, data: ArraySource, mask: ArraySource | None, weights: Sequence[Weights]) -> Data:
    """What `load_data` gives of a scan, but unchecked and not yet read, with each detector row a block of its own."""
    views, rows, columns = A.range.shape
    space = replace(A.range, edges=((0, views), edges_by_size(rows, 1), (0, columns)))
    b = Vector.load(space, data)
    scale = _scale_of(mask, weights, lambda _, source: _loaded(source, b))
    return Data(b if scale is None else b.map(_where_seen, scale), scale)


def _scale_of(
    mask: ArraySource | None, weights: Sequence[Weights], load: Callable[[str, Weights], Vector]
) -> Vector | None:
    """The root of each row's weight, or None if all are one."""
    roots = [] if mask is None else [load("mask", mask).map(np.sign)]
    roots += [load("weights", source).map(np.sqrt) for source in weights]
    return reduce(mul, roots) if roots else None


def _loaded(source: Weights, b: Vector) -> Vector:
    if isinstance(source, str):
        return b.map(transmission)
    return Vector.load(b.space, source)


def _not_negative(name: str, source: Weights, b: Vector, evaluate: Evaluate) -> Vector:
    weights = finite(name, _loaded(source, b), evaluate)
    lowest = smallest(weights, evaluate)
    if lowest < 0:
        raise DtomoError(f"{name} must not be negative, and the smallest is {lowest:g}.")
    return weights


def transmission(block: np.ndarray) -> np.ndarray:
    """A line integral's variance is one over its counts, which are in proportion to e⁻ᵇ."""
    return np.exp(-np.nan_to_num(block).clip(0, THICKEST))


def _where_seen(block: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A ray that is left out may hold anything, NaN too."""
    return np.where(scale != 0, block, 0)


def smallest(vector: Vector, evaluate: Evaluate) -> float:
    return -evaluate((-vector).max()).value


def finite(name: str, vector: Vector, evaluate: Evaluate) -> Vector:
    """`vector`, evaluated, or an error that says how many of its values are not finite and where the first is."""
    space = vector.space
    vector, counts = evaluate((vector, vector.reduce(_count_bad, combine=_listed)))
    total = sum(counts.value)
    if not total:
        return vector
    block = next(number for number, count in enumerate(counts.value) if count)
    index = evaluate(Scalar.of(_first_bad, Scalar(vector.blocks[block]), space)).value
    for axis, span in enumerate(space.regions[block]):
        index[axis] += span.start
    values = "1 value that is" if total == 1 else f"{total} values that are"
    raise DtomoError(f"{name} holds {values} not finite (NaN or infinite), as at {index}.")


def _count_bad(block: np.ndarray) -> int:
    return int(block.size - np.count_nonzero(np.isfinite(block)))


def _listed(*counts: int) -> list[int]:
    return list(counts)


def _first_bad(block: np.ndarray, space: Space) -> list[int]:
    return np.argwhere(~np.isfinite(space.from_block(block)))[0].tolist()


def load_bounds(space: Space, bounds: tuple[Bound, Bound], evaluate: Evaluate) -> Bounds:
    def load(bound: Bound) -> Vector | float | None:
        if bound is None or isinstance(bound, float | int):
            return bound
        return Vector.load(space, bound)

    low, high = evaluate((load(bounds[0]), load(bounds[1])))
    array = low if isinstance(low, Vector) else high
    if isinstance(array, Vector):
        crossed = evaluate(array.reduce(_count_crossed, low, high)).value
        if crossed:
            raise DtomoError(f"For {crossed} unknowns the lower bound is above the upper one, or a bound is NaN.")
    return low, high


def _count_crossed(_: np.ndarray, low: np.ndarray | float | None, high: np.ndarray | float | None) -> int:
    least = -np.inf if low is None else low
    most = np.inf if high is None else high
    return int(np.count_nonzero(~np.less_equal(least, most)))
