"""Angles that are listed in another order than the views. Neighbours in angle should be the most alike."""

from collections.abc import Iterator

import numpy as np

from dtomo.geometry import CircularGeometry
from dtomo.scans.checks.finding import Finding
from dtomo.scans.checks.measures import around_the_circle, height_of, in_bins
from dtomo.scans.checks.moments import Moments
from dtomo.scans.checks.scan_sample import Sample

FEWEST_VIEWS = 12
MOST_VIEWS = 512  # that are compared each with each
COLUMNS = 48
SHORTER = 3.0  # times, that the squared steps along another order must be
BREAK = 12  # times the usual squared step nearby
FAR = 0.15  # of the squared distance between any two views


def check(sample: Sample) -> Iterator[Finding]:
    geometry = sample.geometry
    if not isinstance(geometry, CircularGeometry) or geometry.views < FEWEST_VIEWS or sample.coarse.shape[2] < 16:
        return
    order, directions = around_the_circle(geometry.angles_deg)
    shapes = _shapes(sample.coarse)
    any_two = 2 * shapes.var(axis=0).sum()
    if any_two < shapes.shape[1] * (0.003 * height_of(sample.coarse)) ** 2:  # it looks alike from all sides
        return
    if _moves_along_the_axis(sample.coarse):
        return
    gaps = np.diff(directions)
    is_close = gaps <= 3 * max(np.mean(gaps), np.median(gaps))
    by_angle = _steps(shapes[order])[is_close]

    moments = Moments.of(sample.coarse)
    if moments is not None and np.all(moments.misfits(geometry.angles_deg)[1:] < 3):
        return
    in_the_file = _steps(shapes)
    if by_angle.mean() > max(SHORTER * in_the_file.mean(), FAR * any_two / 3):
        text = "The views follow each other smoothly as they are stored, but not in the order of their angles."
        remedy = "List the angles in the order of the frames, and check --angle-unit."
    elif _has_breaks(by_angle, any_two) or _is_shuffled(shapes[order], by_angle, any_two, gaps.mean(), moments):
        text = "Views with neighbouring angles are not alike, so the angles are in another order than the frames."
        remedy = "List the angles in the order of the frames, or sort the frames."
    else:
        return
    yield Finding(cause="angle-order", text=text, remedy=remedy, ends_the_checks=True)


def _shapes(values: np.ndarray) -> np.ndarray:
    """(view, feature): the strengths of each view's slow waves, which a shaking stage hardly changes."""
    profiles = in_bins(values, 4 * COLUMNS)
    columns = profiles.shape[2]
    slopes = np.diff(profiles, axis=2)
    # An object that is cut off by a side would ring there.
    taper = np.sin(np.pi * np.linspace(0, 1, columns + 1)[1:-1]).clip(0, 0.3) / 0.3
    waves = np.arange(1, min(COLUMNS, columns) // 2)
    spectra = np.fft.rfft(slopes * taper, 2 * columns, axis=2)[..., waves]
    return (abs(spectra) / (np.pi * waves)).reshape(len(values), -1)


def _moves_along_the_axis(values: np.ndarray) -> bool:
    """Then a band holds another slice in each view, and its mass jumps. No order of the views would do that."""
    sides_are_empty = abs(values[..., [0, -1]]).mean() < 0.05 * height_of(values)
    mass = values.mean(axis=2)
    return bool(sides_are_empty and mass.std(axis=0).max() > 0.08 * mass.mean(axis=0).max())


def _steps(shapes: np.ndarray) -> np.ndarray:
    return np.sum(np.diff(shapes, axis=0) ** 2, axis=1)


def _has_breaks(steps: np.ndarray, any_two: float) -> bool:
    """As where files are sorted as text, 1, 10, 100, 2, or two interlaced sweeps are taken for one."""
    from scipy.ndimage import median_filter

    nearby = median_filter(steps, 7, mode="mirror")
    is_break = (steps > BREAK * np.maximum(nearby, np.median(steps))) & (steps > FAR * any_two)
    return bool(np.count_nonzero(is_break) >= 3)


def _is_shuffled(
    shapes: np.ndarray, by_angle: np.ndarray, any_two: float, step: float, moments: Moments | None
) -> bool:
    """Most views have several others that are far more like them than their neighbours are."""
    if np.median(by_angle) < FAR * any_two or (moments is None and step > 6):
        return False
    some = shapes[:: -(-len(shapes) // MOST_VIEWS)]
    squares = np.sum(some**2, axis=1)
    distances = squares[:, None] + squares - 2 * some @ some.T
    rank = 2 + 2 * (step * len(shapes) > 200)  # each view of a full turn has a twin
    near = np.partition(distances, rank, axis=1)[:, rank]
    return bool(by_angle.mean() > SHORTER * near.mean() and by_angle.mean() > 0.4 * any_two)
