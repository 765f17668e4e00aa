"""Angles that are listed in another order than the views. Neighbours in angle should be the most alike."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.checks.matching import best_match
from dtomo.estimation.checks.moments import ViewMoments
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import height_of, in_bins, rms
from dtomo.geometry.coverage import around_the_circle
from dtomo.white_noise import differences

FEWEST_VIEWS = 12
COLUMNS = 32
MOST_COMPARED = 256  # views, each with all the others
MOST_MATCHED = 12  # pairs
# Ratios of squared distances between views.
SHORTER_AS_STORED = 1.3  # the steps along the frames, against those along the angles
SHORTER = 1.5  # likewise, along the best order. It is twice that for steps that may be noise.
SMOOTH = 2.6  # two steps against one. On a smooth path it is 4, and on a random one 1.
SHIFTED = 2.0  # a step after the best shift, against the steps of the best order
UNDONE = 0.08  # and against the same step without the shift
WIDE_STEP = 6  # degrees
WIDEST_STEP = 10


def check(subscan: FileSubscan) -> Iterator[Finding]:
    geometry = subscan.geometry.circular
    if geometry is None or geometry.views < FEWEST_VIEWS or subscan.coarse.shape[2] < 16:
        return
    profiles = in_bins(subscan.coarse, COLUMNS)
    profiles -= profiles.mean(axis=(1, 2), keepdims=True)
    shapes = profiles.reshape(len(profiles), -1)
    order, directions = around_the_circle(geometry.angles_deg)
    gaps = np.diff(directions)
    is_close = gaps <= 3 * max(np.mean(gaps), np.median(gaps))
    steps = _distances(shapes[order], 1) * is_close
    by_angle = np.sort(steps)[:-2].mean()  # one or two jumps are the object's, as when it slips
    too_small_to_matter = shapes.shape[1] * (0.004 * height_of(profiles)) ** 2
    if by_angle <= too_small_to_matter:
        return
    if by_angle > SHORTER_AS_STORED * np.sort(_distances(shapes, 1))[:-2].mean():
        yield Finding(
            cause="angle-order",
            text="The views follow each other smoothly as they are stored, but not in the order of their angles.",
            remedy="List the angles in the order of the frames, and check --angle-unit.",
            ends_the_checks=True,
        )
        return

    noise = 2 * shapes.shape[1] * _mean_square_noise(subscan.coarse)
    if by_angle < 1.5 * noise:
        return
    if _distances(shapes[order], 2).mean() - 0.8 * noise > SMOOTH * (steps.mean() - 0.8 * noise):
        return
    views, alike = _most_alike(shapes)
    best_steps = np.sum((shapes[views] - shapes[alike]) ** 2, axis=1).mean()
    are_broad = steps_are_broad(profiles[order])
    if by_angle < SHORTER * best_steps * (2 - are_broad) or moves_along_the_axis(subscan.coarse):
        return
    largest = np.argsort(steps)[-min(MOST_MATCHED, max(3, len(steps) // 10)) :]
    some = np.linspace(0, len(views) - 1, MOST_MATCHED).astype(int)
    # Jitter also makes neighbours unlike, but a shift undoes that.
    when_shifted = _misfit(subscan.coarse, order[largest], order[largest + 1], least_overlap=0.8)
    if when_shifted < SHIFTED * _misfit(subscan.coarse, views[some], alike[some], least_overlap=1):
        return
    if when_shifted < UNDONE * _misfit(subscan.coarse, order[largest], order[largest + 1], least_overlap=1):
        return
    # Few views of a gear are alike in any order, and so are more if its teeth are fine.
    may_be_a_gear = gaps.mean() > WIDE_STEP or not are_broad
    if gaps.mean() < WIDEST_STEP and not _repeats(shapes[order], by_angle / SHORTER):
        may_be_a_gear = False
    if may_be_a_gear and not _moments_object(subscan, geometry.angles_deg):
        return
    yield Finding(
        cause="angle-order",
        text="Views with neighbouring angles are not alike, so the angles are in another order than the frames.",
        remedy="List the angles in the order of the frames, or sort the frames.",
        ends_the_checks=True,
    )


def _mean_square_noise(values: np.ndarray) -> float:
    """The noise's variance in the binned profiles. It is a mean, since behind the object it may be far higher."""
    roughness = rms(differences(values, {0: 1, 2: 4})) ** 2
    return roughness / -(-values.shape[2] // COLUMNS)


def steps_are_broad(profiles: np.ndarray) -> bool:
    """Whether the steps from view to view change neighbouring columns alike, as turning does and noise does not."""
    steps = np.diff(profiles, axis=0)
    return bool(np.mean(steps[..., 1:] * steps[..., :-1]) > 0.3 * np.mean(steps**2))


def _distances(shapes: np.ndarray, lag: int) -> np.ndarray:
    """The squared distances between views that are `lag` places apart."""
    return np.sum((shapes[lag:] - shapes[:-lag]) ** 2, axis=1)


def _repeats(shapes: np.ndarray, within: float) -> bool:
    """Whether the views come again after a fixed number of steps, as those of an object with a symmetry do."""
    lags = range(3, min(len(shapes) // 2, MOST_COMPARED) + 1)
    return any(_distances(shapes, lag).mean() < within for lag in lags)


def _most_alike(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some views, and for each the second most alike. In the best order it would be one of its two neighbours."""
    views = np.arange(0, len(shapes), -(-len(shapes) // MOST_COMPARED))
    distances = np.sum(shapes**2, axis=1) - 2 * shapes[views] @ shapes.T
    return views, np.argpartition(distances, 2, axis=1)[:, 2]


def moves_along_the_axis(values: np.ndarray) -> bool:
    """Whether the bands' masses jump, as when the stage moves along the axis. No order of the views would do that."""
    mass = values.mean(axis=2)
    sides_are_empty = abs(values[..., [0, -1]].mean(axis=0)).mean() < 0.05 * height_of(values)
    return bool(sides_are_empty and mass.std(axis=0).max() > 0.08 * mass.mean(axis=0).max())


def _misfit(values: np.ndarray, views: np.ndarray, others: np.ndarray, least_overlap: float) -> float:
    pairs = zip(values[views], values[others], strict=True)
    return float(np.mean([best_match(*pair, least_overlap=least_overlap).misfit ** 2 for pair in pairs]))


def _moments_object(subscan: FileSubscan, angles_deg: np.ndarray) -> bool:
    moments = ViewMoments.of(subscan.coarse)
    return moments is not None and moments.misfits(angles_deg).max() > 3
