"""The sides of the views: whether they show air or the object, and what that air reads.

Values here are line integrals of (view, row, column). Most estimates ask only whether the sides are near zero. But a
beam that drifts moves the air away from zero, and `air_in` then finds it by its shape.
"""

from dataclasses import dataclass

import numpy as np

from dtomo.estimation.statistics import TINY, height_of, noise_of, rms, spread
from dtomo.scans.signal import side_strips
from dtomo.white_noise import differences, noise_level

SIDE_SHARE = 1 / 48  # of the columns, at each end
HIGHEST_SIDES = 0.04  # of the object's own level
NOISE_ALLOWANCE = 3.8  # standard deviations

RIM_STRIPS = 64  # across a view. An object that stays out of the first and the last needs no padding.
LEFT, RIGHT, PEAK = 0, 1, 2  # the last axis of `row_levels`

# Of `air_in`.
WIDTHS = (1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)  # of the detector, for a strip at its side
UNEVEN = 0.012  # of the object's height: the most that air may rise across a strip of 1/16, or ripple in it
SURELY_LEVEL = 0.08  # of that height: what the strip's slope would amount to in the middle of the view
BEND = 2.5  # times as steep
SIGMAS = 3


def side_levels(values: np.ndarray) -> np.ndarray:
    """(view, 2): the mean at the left and at the right of each view."""
    strips = side_strips(values, round(values.shape[2] * SIDE_SHARE))
    return np.stack([strip.mean(axis=(1, 2)) for strip in strips], axis=1)


def row_levels(values: np.ndarray) -> np.ndarray:
    """(view, row, 3): the mean of each row at its `LEFT` and its `RIGHT` rim, and the size of its `PEAK`."""
    left, right = (strip.mean(axis=2) for strip in side_strips(values, values.shape[2] // RIM_STRIPS))
    peak = np.maximum(values.max(axis=2), -values.min(axis=2))  # abs() would copy the values
    return np.stack([left, right, peak], axis=-1)


def air_level(values: np.ndarray) -> np.ndarray:
    """What air reads in each view, shaped to be taken off `values`. It varies only as far as both sides agree."""
    sides = side_levels(values)
    usual = sides.mean()
    left, right = (sides - sides.mean(axis=0)).T
    change = (left + right) / 2
    reliability = max(0.0, left @ right) / (change @ change + TINY)
    return (usual + reliability * change)[:, None, None]


def is_in_view(values: np.ndarray) -> bool:
    """Whether both sides of all views are near zero, beside the object."""
    if len(values) < 2:
        return False
    profiles = values.mean(axis=1)
    level = np.quantile(profiles.max(axis=1), 0.5)
    sides = side_levels(values)
    noise = noise_level(differences(sides, {0: 1}))
    return bool(level > 0 and abs(sides).max() < HIGHEST_SIDES * level + min(NOISE_ALLOWANCE * noise, 0.1 * level))


def mass_and_center(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mass of each view above the air, over all its rows, and the column of its centre of mass."""
    profiles = (values - air_level(values)).mean(axis=1, dtype=np.float64)
    mass = profiles.sum(axis=1)
    return mass, profiles @ np.arange(values.shape[2]) / np.where(mass == 0, 1, mass)


@dataclass(frozen=True)
class Air:
    levels: np.ndarray  # what it reads in each view
    noise: float  # of those
    slope: float  # how much it would change from the side to the middle, beyond what noise explains


@dataclass(frozen=True)
class _Strip:
    values: np.ndarray  # (view, column), from the side inwards
    rise: float  # from its outer half to its inner one, and for each column between their middles
    doubt: float  # of that


def air_in(values: np.ndarray) -> Air | None:
    """The air that some side shows in all views, or None.

    Air is level across the columns, has no texture that moves with the angle, and is the lowest part of a view.
    """
    height = height_of(values)
    strips = []
    for band in range(values.shape[1]):
        sinogram = values[:, band]
        if not np.ptp(sinogram):  # a dead row
            continue
        for from_the_side in (sinogram, sinogram[:, ::-1]):
            strip = _widest_even_strip(from_the_side, height)
            if strip is not None:
                strips.append(strip)
    if not strips:
        return None

    means = np.array([strip.values.mean() for strip in strips])
    strips = [strip for strip, mean in zip(strips, means, strict=True) if mean < means.min() + 0.1 * height]
    pixels = np.concatenate([strip.values for strip in strips], axis=1)
    levels = pixels.mean(axis=1, dtype=np.float64)
    # Nothing is thinner than air.
    profile = (values - levels[:, None, None].astype(np.float32)).mean(axis=0)
    if np.percentile(profile, 10) < -0.15 * height:
        return None

    weights = np.array([strip.values.shape[1] for strip in strips], float) ** 3
    rise = np.average([strip.rise for strip in strips], weights=weights)
    doubt = np.sqrt(np.sum((weights * [strip.doubt for strip in strips]) ** 2)) / weights.sum()
    slope = max(0.0, abs(rise) - SIGMAS * doubt) * values.shape[2] / 2
    scatter = pixels - levels[:, None] - pixels.mean(axis=0) + levels.mean()
    return Air(levels, rms(scatter) / np.sqrt(pixels.shape[1] - 1), float(slope))


def _widest_even_strip(sinogram: np.ndarray, height: float) -> _Strip | None:
    views, columns = sinogram.shape
    for width in sorted({2 * max(1, round(share * columns / 2)) for share in WIDTHS}, reverse=True):
        values = sinogram[:, :width]
        half = width // 2
        rises = values[:, half:].mean(axis=1) - values[:, :half].mean(axis=1)
        outermost = sinogram[:, None, : max(3, min(width, columns // 16))]
        noise = noise_of(outermost) * np.sqrt(2 / half)
        # The flats' own noise, and other stripes, do not average out over the views.
        profile = sinogram[:, : max(width, 6)].mean(axis=0)
        stripes = min(spread(differences(profile, {0: 2})), 0.05 * height) * np.sqrt(2 / half)
        doubt = float(np.hypot(stripes, noise / np.sqrt(views)))
        allowed = UNEVEN * height * min(1, 16 * width / columns)
        is_level = abs(rises.mean()) < allowed + SIGMAS * doubt
        is_steady = rises.std() < np.hypot(allowed, noise * (1.3 + 2 / np.sqrt(views)))
        if not is_level or not is_steady:
            continue
        # Any smooth curve is level over a few columns. There the object's edge must follow, as a clear bend.
        texture = np.sqrt(max(0.0, rises.var() - noise**2) + noise**2 / np.sqrt(views))
        most_slope = (abs(rises.mean()) + doubt + texture) / half
        is_sure = most_slope * columns / 2 < SURELY_LEVEL * height
        if 8 * width >= columns:
            is_sure |= (abs(rises.mean()) + doubt) / half * columns / 2 < SURELY_LEVEL * height
        if is_sure or _slope_behind(sinogram, width, noise / np.sqrt(2)) > BEND * most_slope:
            return _Strip(values, float(rises.mean()) / half, doubt / half)
    return None


def _slope_behind(sinogram: np.ndarray, width: int, noise: float) -> float:
    """How steeply the views rise from a strip to the next one."""
    rises = sinogram[:, width : 2 * width].mean(axis=1) - sinogram[:, :width].mean(axis=1)
    if rises.mean() < 0:
        return 0.0
    return float(np.sqrt(max(0.0, rms(rises) ** 2 - noise**2))) / width
