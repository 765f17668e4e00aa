"""Sums over the samples so far, in float64, so that memory does not grow with their number."""

from dataclasses import dataclass, replace

import numpy as np

from dtomo.blocks import Space, Vector


@dataclass(frozen=True)
class Moments:
    """Sums of powers of the distance from `mode`, which keeps the variance from cancelling."""

    mode: Vector  # one system
    sums: tuple[Vector, ...]  # of the first power, the second, and for the skewness the third
    count: int = 0
    draws: tuple[Vector, ...] | None = None  # the samples themselves, batch by batch, if they are kept

    @classmethod
    def about(cls, mode: Vector, powers: int, keep_draws: bool) -> "Moments":
        """The moments of no samples yet."""
        in_float64 = replace(mode.space, dtype="float64")
        sums = tuple(Vector.full(in_float64, 0) for _ in range(powers))
        return cls(mode, sums, count=0, draws=() if keep_draws else None)

    def with_samples(self, x: Vector, used: int) -> "Moments":
        """Add the first `used` systems of `x`."""
        sums = tuple(total.map(_added, x, self.mode, used, power) for power, total in enumerate(self.sums, 1))
        draws = self.draws
        if draws is not None:
            batch = _with_systems(x.map(_leading_systems, used), used)
            draws = (*draws, batch)
        return Moments(self.mode, sums, self.count + used, draws)

    def results(self) -> dict[str, Vector]:
        """Under the names that they are stored by."""
        found = {
            "map": self.mode,
            "mean": self.mode.map(_mean, self.sums[0], self.count),
            "std": self.mode.map(_std, self.sums[0], self.sums[1], self.count),
        }
        if len(self.sums) > 2:
            found["skewness"] = self.mode.map(_skewness, *self.sums, self.count)
        if self.draws:
            first_batch, *other_batches = self.draws
            found["draws"] = _with_systems(first_batch.map(_joined, *other_batches), self.count)
        return found


def first_system(x: Vector) -> Vector:
    """The first system, with no axis for the systems."""
    return _with_systems(x.map(_only_first), None)


def in_every_system(x: Vector, space: Space) -> Vector:
    """`x`, which has no axis for the systems, once for each system of `space`."""
    return Vector(space, x.map(_repeated, space.systems).blocks)


def _with_systems(x: Vector, systems: int | None) -> Vector:
    """`Vector.map` keeps the space, so one that has changed the number of systems must be put right."""
    return Vector(replace(x.space, systems=systems), x.blocks)


def _only_first(block: np.ndarray) -> np.ndarray:
    return block[..., 0].copy()


def _repeated(block: np.ndarray, count: int) -> np.ndarray:
    return np.repeat(block[..., None], count, axis=-1)


def _leading_systems(block: np.ndarray, used: int) -> np.ndarray:
    return block[..., :used].copy()


def _joined(*blocks: np.ndarray) -> np.ndarray:
    return np.concatenate(blocks, axis=-1)


def _added(total: np.ndarray, x: np.ndarray, mode: np.ndarray, used: int, power: int) -> np.ndarray:
    powers = (x[..., :used] - mode[..., None]) ** power
    return total + powers.sum(axis=-1, dtype=np.float64)


def _mean(mode: np.ndarray, sums: np.ndarray, count: int) -> np.ndarray:
    return (mode + sums / count).astype(mode.dtype)


def _std(mode: np.ndarray, sums: np.ndarray, squares: np.ndarray, count: int) -> np.ndarray:
    variance = np.maximum(squares - sums**2 / count, 0)  # rounding may take it below zero
    variance /= max(1, count - 1)
    return np.sqrt(variance).astype(mode.dtype)


def _skewness(mode: np.ndarray, sums: np.ndarray, squares: np.ndarray, cubes: np.ndarray, count: int) -> np.ndarray:
    """Zero where all samples agree."""
    mean = sums / count
    variance = np.maximum(squares / count - mean**2, 0)
    third_central_moment = cubes / count - 3 * mean * variance - mean**3
    varies = variance > 0
    skewness = third_central_moment / np.where(varies, variance, 1) ** 1.5
    return np.where(varies, skewness, 0).astype(mode.dtype)
