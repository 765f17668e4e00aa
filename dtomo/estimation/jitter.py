"""How far the stage has moved from view to view. Values here are line integrals of (view, row, column)."""

from math import ceil

import numpy as np

from dtomo.estimation.air import is_in_view, mass_and_center
from dtomo.estimation.statistics import TINY, harmonics, unexplained
from dtomo.scans.corrections.resampling import binned

MOST_VIEWS = 256
MOST_BINS = 384
FEWEST_VIEWS = 12
LARGEST_STEP = 6.5  # degrees, for neighbouring views to be alike
BLURS = (1.5, 5.0)  # in bins. A shift shows only if it is not much longer than the blur.
LEAST_AGREEMENT = 0.6  # the correlation of the shifts that two halves of the frames show
CERTAINTY = 4  # standard deviations
ROUGHENING = 5  # the variance of the third difference that is looked at, in units of the jitter's
BEYOND_THE_MASS = 3  # times the error that the change of mass could cause in its centre


def jitter_among_neighbours(values: np.ndarray, angles_deg: np.ndarray, *, along_the_axis: bool = False) -> float:
    """The standard deviation, in pixels, of how far a view lies from between its neighbours. Zero unless certain.

    Noise and the object's own turning also shift a view. But only the stage shifts its two halves alike, and at random.
    """
    order = np.argsort(angles_deg, kind="stable")
    left_out = max(0, len(order) - MOST_VIEWS) // 2
    order = order[left_out : left_out + MOST_VIEWS]
    steps = np.diff(angles_deg[order])
    if len(order) < FEWEST_VIEWS or np.median(steps) > LARGEST_STEP:
        return 0.0
    bin_width = ceil(values.shape[2] / MOST_BINS)
    views = binned(values[order, :, : values.shape[2] // bin_width * bin_width], (1, bin_width))
    axis = 2
    if along_the_axis:
        axis = 1
        bin_width = 1

    jitter = 0.0
    for blur in BLURS:
        if views.shape[axis] >= 8 * blur:
            jitter = max(jitter, _common_scatter(*_shifts_of_the_halves(views, steps, blur, axis)))
    return jitter * bin_width


def _shifts_of_the_halves(views: np.ndarray, steps: np.ndarray, blur: float, axis: int) -> np.ndarray:
    """For the left and the right half of each view but the first and the last, its shift along `axis`."""
    from scipy.ndimage import gaussian_filter1d

    edges = gaussian_filter1d(views, blur, axis=axis, order=1, mode="nearest")  # which a flicker does not change
    share = ((steps[:-1] + TINY) / (steps[:-1] + steps[1:] + 2 * TINY)).astype(views.dtype)[:, None, None]
    between = edges[:-2] + share * (edges[2:] - edges[:-2])
    slopes = np.gradient(edges[1:-1] + between, axis=axis) / 2
    gradients = ((between - edges[1:-1]) * slopes).sum(axis=1)
    curvatures = (slopes**2).sum(axis=1)

    so_far = np.cumsum(curvatures, axis=1)
    is_left = so_far - curvatures / 2 < so_far[:, -1:] / 2
    halves = (is_left, ~is_left)
    return np.array([(gradients * half).sum(axis=1) / ((curvatures * half).sum(axis=1) + TINY) for half in halves])


def _common_scatter(first: np.ndarray, second: np.ndarray) -> float:
    first = np.diff(first).astype(np.float64)  # the turning is smooth, and mostly goes with this
    second = np.diff(second).astype(np.float64)
    agreement = first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + TINY)
    independent = len(first) / 2.3  # neighbouring differences share their views
    if agreement < max(LEAST_AGREEMENT, np.tanh(CERTAINTY / np.sqrt(independent))):
        return 0.0
    return float(np.sqrt(np.mean(first * second) / ROUGHENING))


def straying_of_the_mass(values: np.ndarray, angles_deg: np.ndarray) -> float:
    """How far the centre of mass strays from its sine, in pixels. Zero unless only a movement can be the cause."""
    if len(angles_deg) < FEWEST_VIEWS or not is_in_view(values):
        return 0.0
    mass, center = mass_and_center(values)
    if mass.min() <= 0:
        return 0.0
    swing = harmonics(angles_deg, 1)
    constant = harmonics(angles_deg, 0)
    straying = _scatter(center, swing)
    longest_lever = values.shape[2] / np.sqrt(12)
    if straying < BEYOND_THE_MASS * longest_lever * _scatter(mass, constant) / mass.mean():
        return 0.0
    return straying


def _scatter(values: np.ndarray, basis: np.ndarray) -> float:
    views, functions = basis.shape
    return float(np.linalg.norm(unexplained(values, basis)) / np.sqrt(views - functions))
