"""How the beam changes behind an object that fills the view, where no air shows it."""

import numpy as np

from dtomo.geometry import CircularGeometry, Geometry
from dtomo.scans.checks.matching import best_match
from dtomo.scans.checks.measures import around_the_circle, in_bins, rms

STRIPS = 6
FEWEST_VIEWS = 12
COMMON = 2.5  # times as much as the strips change each by itself


def flicker_of(values: np.ndarray, angles_deg: np.ndarray | None) -> np.ndarray:
    """An object's mass in view changes smoothly with the angle. What does not, and is alike all across, is the beam."""
    views = len(values)
    if views < FEWEST_VIEWS:
        return np.zeros(views)
    order = np.arange(views)
    places = order.astype(float)
    if angles_deg is not None:
        order, places = around_the_circle(angles_deg)
    strips = in_bins(values.mean(axis=1), STRIPS)[order]

    jumps = np.diff(strips, 2, axis=0)
    common = jumps.mean(axis=1)
    is_alike_all_across = rms(common) > COMMON * rms(jumps - common[:, None])
    mass = strips.mean(axis=1)
    is_rough = rms(np.diff(mass, 4)) / np.sqrt(70) > 0.6 * rms(common) / np.sqrt(6)
    flicker = np.zeros(views)
    if is_alike_all_across and is_rough and np.median(abs(common)) > 0.1 * rms(common):
        flicker[order] = mass - _smooth_part(mass, places)
    return flicker


def _smooth_part(mass: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The polynomial whose degree the Bayesian information criterion picks."""
    views = len(mass)
    scaled = 2 * places / places[-1] - 1
    best_score = np.inf
    best = mass
    for degree in range(min(24, views // 4) + 1):
        basis = np.polynomial.chebyshev.chebvander(scaled, degree)
        fit = basis @ np.linalg.lstsq(basis, mass)[0]
        score = 2 * views * np.log(rms(mass - fit) + 1e-12) + degree * np.log(views)
        if score < best_score:
            best_score = score
            best = fit
    return best


def drift_of(values: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The last view of a turn repeats the first, and that of half a turn mirrors it. A step between them is drift."""
    views = len(values)
    no_drift = np.zeros(views)
    if not isinstance(geometry, CircularGeometry) or views < FEWEST_VIEWS:
        return no_drift
    angles = geometry.angles_deg
    steps = np.diff(angles)
    if not ((steps >= 0).all() or (steps <= 0).all()):
        return no_drift
    turned = abs(angles - angles[0])
    step = turned[-1] / (views - 1)
    is_mirrored = turned[-1] < 360 - 1.5 * step
    period = 360 - 180 * is_mirrored
    if turned[-1] < period - 1.5 * step or (is_mirrored and geometry.is_cone):
        return no_drift

    last = int(np.argmin(abs(turned - period)))
    match = best_match(values[0], values[last], is_mirrored=is_mirrored)
    usual_step = rms(np.diff(values.mean(axis=(1, 2))))
    if abs(match.offset) < 2 * match.misfit or abs(match.offset) < 6 * usual_step:
        return no_drift
    # The beam is taken to have been that of the flats at the start.
    return match.offset * np.arange(views) / last
