"""A sinogram with its mask and its weights, of which the pilot reads a few rows."""

from dataclasses import dataclass

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.pipeline.linear_system import ROWS
from dtomo.pipeline.loading import Weights, transmission
from dtomo.pipeline.windows import window


@dataclass(frozen=True)
class Rays:
    sinogram: ArraySource
    mask: ArraySource | None
    weights: tuple[Weights, ...]

    def in_rows(self, rows: slice) -> "Rays":
        mask = None if self.mask is None else window(self.mask, ROWS, rows)
        weights = tuple(own if isinstance(own, str) else window(own, ROWS, rows) for own in self.weights)
        return Rays(window(self.sinogram, ROWS, rows), mask, weights)

    def read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The values, and the product of the mask and the weights if there are any.

        What is not finite, or a weight below zero, is taken as zero. The solve refuses it, and says where it lies.
        """
        values = _finite(self.sinogram)
        factors = [transmission(values) if isinstance(own, str) else _finite(own).clip(0) for own in self.weights]
        if self.mask is not None:
            factors.append((_finite(self.mask) > 0).astype(np.float32))
        if not factors:
            return values, None
        weights = np.prod(factors, axis=0)
        return np.where(weights > 0, values, np.float32(0)), weights


def _finite(source: ArraySource) -> np.ndarray:
    values = np.asarray(source[tuple(slice(0, length) for length in source.shape)], np.float32)
    return np.nan_to_num(values, posinf=0, neginf=0)
