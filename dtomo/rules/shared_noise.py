"""Noise that neighbouring columns share, as behind a scintillator. Differences between neighbours cancel much of it.

Columns that see only air hold nothing but noise, so there neighbours can be compared with columns that lie apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dtomo.rules.noise import FEWEST_POINTS, white_variance

APART = 4  # columns, which share no noise
FEWEST_DIFFERENCES = 200
CLEARLY_SHARED = 1.25  # a smaller ratio may be chance
LARGEST_RATIO = 3.0
# What is read inside the object is partly its edges, and stopping early costs more than stopping late. So the ratio
# that the air shows counts only to this power.
CAUTION = 0.78
THICKEST = 5.0  # line integral, beyond which a ray's noise is not taken to grow
MEAN_SIZE = np.sqrt(2 / np.pi)  # of unit normal noise
VIEWS_TO_READ = 256


class AirNoise(NamedTuple):
    """Of one detector row. For white noise the two sums of sizes agree."""

    differences: int
    of_neighbours: float
    of_distant_columns: float
    read_variance: float  # in the whole row, from neighbours
    photon_factor: float  # the mean variance of a ray against the air's, if the noise is that of counting


def noise_in_the_air(sinogram: np.ndarray, is_air: np.ndarray) -> AirNoise:
    """`sinogram` is (view, column) in the order of the angles, and `is_air` has a flag for each column."""
    if len(is_air) <= APART or len(sinogram) < FEWEST_POINTS:
        return AirNoise(0, 0.0, 0.0, 0.0, 1.0)
    firsts = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(is_air, APART + 1).all(axis=1))
    middles = firsts + APART // 2
    changes = np.diff(sinogram, 2, axis=0) / np.float32(np.sqrt(6))  # which leaves out the stripes
    of_neighbours = abs(changes[:, middles - 1] - 2 * changes[:, middles] + changes[:, middles + 1]) / np.sqrt(6)
    of_distant_columns = abs(changes[:, firsts + APART] - changes[:, firsts]) / np.sqrt(2)
    thinning = 1 + len(sinogram) // VIEWS_TO_READ
    return AirNoise(
        of_neighbours.size,
        float(of_neighbours.sum()),
        float(of_distant_columns.sum()),
        read_variance=white_variance(sinogram, np.ones_like(sinogram), thinning),
        photon_factor=float(np.exp(sinogram[::thinning].clip(0, THICKEST)).mean()),
    )


def spread_of(rows: Sequence[AirNoise]) -> float:
    """The factor on the noise that is read. It is one for white noise, and where no air is seen."""
    mean = AirNoise(*np.mean(rows, axis=0))
    is_shared = 0 < CLEARLY_SHARED * mean.of_neighbours < mean.of_distant_columns
    if mean.differences * len(rows) < FEWEST_DIFFERENCES or not is_shared or not mean.read_variance:
        return 1.0
    ratio = min(mean.of_distant_columns / mean.of_neighbours, LARGEST_RATIO)
    # At a high dose nearly all that is read is edges. No more can be missing than the air's photons account for.
    missed_in_air = (mean.of_distant_columns**2 - mean.of_neighbours**2) / (MEAN_SIZE * mean.differences) ** 2
    most = np.sqrt(1 + missed_in_air * mean.photon_factor / mean.read_variance)
    return float(min(ratio**CAUTION, most))
