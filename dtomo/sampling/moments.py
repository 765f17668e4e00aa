"""Sums over the samples so far, in float64, so that memory does not grow with their number."""

from dataclasses import dataclass, replace

import numpy as np

from dtomo.blocks import Space, Vector


@dataclass(frozen=True)
class Moments:
    """Sums of powers of the distance from `mode`, which keeps the variance from cancelling."""

    mode: Vector  # one system
    sums: tuple[Vector, ...]
    count: int = 0
    draws: tuple[Vector, ...] | None = None

    @classmethod
    def about(cls, mode: Vector, powers: int, keep_draws: bool) -> "Moments":
        wide: Space = replace(mode.space, dtype="float64")
        return cls(mode, tuple(Vector.full(wide, 0) for _ in range(powers)), 0, () if keep_draws else None)

    def with_samples(self, x: Vector, used: int) -> "Moments":
        """Add the first `used` systems of `x`."""
        sums = tuple(total.map(_added, x, self.mode, used, power) for power, total in enumerate(self.sums, 1))
        draws = (
            None
            if self.draws is None
            else (*self.draws, Vector(replace(x.space, systems=used), x.map(_first, used).blocks))
        )
        return Moments(self.mode, sums, self.count + used, draws)

    def results(self) -> dict[str, Vector]:
        found = {"map": self.mode, "mean": self.mode.map(_mean, self.sums[0], self.count)}
        found["std"] = self.mode.map(_std, *self.sums[:2], self.count)
        if len(self.sums) > 2:
            found["skewness"] = self.mode.map(_skewness, *self.sums, self.count)
        if self.draws:
            first, *rest = self.draws
            found["draws"] = Vector(replace(first.space, systems=self.count), first.map(_joined, *rest).blocks)
        return found


def first_system(x: Vector) -> Vector:
    return Vector(replace(x.space, systems=None), x.map(_only_first).blocks)


def in_every_system(x: Vector, space: Space) -> Vector:
    return Vector(space, x.map(_repeated, space.systems).blocks)


def _only_first(block: np.ndarray) -> np.ndarray:
    return block[..., 0].copy()


def _repeated(block: np.ndarray, count: int) -> np.ndarray:
    return np.repeat(block[..., None], count, axis=-1)


def _first(block: np.ndarray, used: int) -> np.ndarray:
    return block[..., :used].copy()


def _joined(*blocks: np.ndarray) -> np.ndarray:
    return np.concatenate(blocks, axis=-1)


def _added(total: np.ndarray, x: np.ndarray, mode: np.ndarray, used: int, power: int) -> np.ndarray:
    return total + ((x[..., :used] - mode[..., None]) ** power).sum(axis=-1, dtype=np.float64)


def _mean(mode: np.ndarray, first: np.ndarray, count: int) -> np.ndarray:
    return (mode + first / count).astype(mode.dtype)


def _std(mode: np.ndarray, first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    return np.sqrt(np.maximum(second - first**2 / count, 0) / max(1, count - 1)).astype(mode.dtype)


def _skewness(mode: np.ndarray, first: np.ndarray, second: np.ndarray, third: np.ndarray, count: int) -> np.ndarray:
    mean = first / count
    variance = np.maximum(second / count - mean**2, 0)
    central = third / count - 3 * mean * variance - mean**3
    return np.where(variance > 0, central / np.where(variance > 0, variance, 1) ** 1.5, 0).astype(mode.dtype)
