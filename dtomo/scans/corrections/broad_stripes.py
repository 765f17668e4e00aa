"""Stripes that are too broad for a column's neighbours to be free of them.

Such a stripe is a bump that stands still, between two flanks that one smooth curve joins. The object has bumps that
stand still too: a pin on the axis, or the wall of a tube about it. But those are mirrored about the axis.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

GROUPS = 32  # of neighbouring views, which are averaged
NARROWEST = 4  # columns
WIDEST_SHARE = 1 / 4  # of the columns
WIDENING = 1.25  # from one trial width to the next
SHORTEST_FLANK = 4
STANDS_OUT = 3.5  # times the roughness of its flanks, for a bump to count
SHARP = 6  # times the usual step, for a step to be a stripe's edge
LEAST_ARC = 150  # degrees. In less, a smooth part of the object may hardly move.
LARGEST_SWAY = 0.1  # of a stripe's width
AIR = 0.1  # of the strongest shadow
HIGHEST = 0.4  # likewise. A smooth bump that is higher is left to the object.
ROUNDS = 2  # since a stripe may hide another by lying in its flank

USUAL_SPREAD = 4  # median deviations, within which a step counts fully


class Rotation(NamedTuple):
    """How the object moves through a sinogram, which tells its own bumps from stripes."""

    axis: float  # a column
    angles_deg: np.ndarray


class _Bump(NamedTuple):
    start: int
    offsets: np.ndarray  # of its columns
    clarity: float

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + len(self.offsets))

    @property
    def middle(self) -> float:
        return self.start + (len(self.offsets) - 1) / 2


def stepped_offsets(sinogram: np.ndarray, rotation: Rotation) -> np.ndarray:
    """What broad stripes with a step at either end add to each column of a sinogram of (view, column)."""
    groups = _groups(sinogram, rotation)
    profile = standing_profile(groups)
    is_air = _is_air(groups)
    bumps = [bump for bump in _between_edges(profile, groups) if not _is_on_the_rim(bump, is_air)]
    return _joined([bump for bump in bumps if abs(bump.middle - rotation.axis) > 2], len(profile))


def smooth_offsets(sinogram: np.ndarray, rotation: Rotation) -> np.ndarray:
    """The offsets of stripes of any shape, which show only where the object has little detail of their size."""
    offsets = np.zeros(sinogram.shape[1])
    if np.ptp(rotation.angles_deg) < LEAST_ARC:
        return offsets
    groups = _groups(sinogram, rotation)
    is_air = _is_air(groups)
    for _ in range(ROUNDS):
        cleaned = groups - offsets
        profile = standing_profile(cleaned)
        bumps = [bump for bump in _between_flanks(profile, cleaned) if not _is_on_the_rim(bump, is_air)]
        bumps = [bump for bump in bumps if not _is_of_the_object(bump, profile, rotation)]
        if not bumps:
            break
        offsets += _joined(bumps, len(profile))
    return offsets


def _groups(sinogram: np.ndarray, rotation: Rotation) -> np.ndarray:
    neighbours = np.array_split(np.argsort(rotation.angles_deg), min(len(sinogram), GROUPS))
    return np.array([sinogram[group].mean(axis=0) for group in neighbours], np.float64)


def _joined(bumps: Iterable[_Bump], columns: int) -> np.ndarray:
    """The offsets of all bumps together. Of bumps that overlap, the clearest counts."""
    offsets = np.zeros(columns)
    for bump in sorted(bumps, key=lambda bump: -bump.clarity):
        if not offsets[bump.columns].any():
            offsets[bump.columns] = bump.offsets
    return offsets


def _between_edges(profile: np.ndarray, groups: np.ndarray) -> Iterator[_Bump]:
    """No round object casts a step, so these are told amid any amount of detail."""
    if len(profile) < 16:
        return
    steps = sliding_window_view(np.diff(profile), 8)  # a step may take the middle two
    slope_before = steps[:, :3].mean(axis=1)
    slope_after = steps[:, 5:].mean(axis=1)
    excess = steps[:, 3:5] - (slope_before + slope_after)[:, None] / 2
    jumps = excess.sum(axis=1)
    unrest = np.ptp(steps[:, [0, 1, 2, 5, 6, 7]], axis=1)
    is_edge = abs(jumps) > np.maximum(SHARP * np.median(abs(jumps)) + 1e-4 * np.ptp(profile), 2 * unrest)
    bend = abs(slope_after - slope_before)
    is_edge &= abs(jumps) > 6 * (bend - np.median(bend))  # the rim of a disc bends by a quarter of its jump
    is_edge &= abs(jumps) >= sliding_window_view(np.pad(abs(jumps), 1), 3).max(axis=1)

    edges = [place for place in np.flatnonzero(is_edge).tolist() if _steps_in_all(groups, place + 3, jumps[place])]
    for number, first in enumerate(edges):
        for last in edges[number + 1 : number + 4]:
            width = last - first
            if NARROWEST <= width <= WIDEST_SHARE * len(profile) and 0.6 < -jumps[last] / jumps[first] < 1 / 0.6:
                inner = np.linspace(jumps[first], -jumps[last], width - 1)
                yield _Bump(first + 4, np.array([excess[first, 0], *inner, -excess[last, 1]]), 1 / width)


def _steps_in_all(groups: np.ndarray, column: int, jump: float) -> bool:
    """Whether nearly all groups of views have this `jump` in the two steps after `column`."""
    over_the_step = groups[:, column + 2] - groups[:, column]
    beside_it = groups[:, column + 3] - groups[:, column - 1] - over_the_step
    eighths = np.array_split((over_the_step - beside_it) / jump, min(8, len(groups)))
    least, usual = np.quantile([np.median(eighth) for eighth in eighths], [0.15, 0.5])
    return bool(least > 0.3 and usual > 0.6)


def _between_flanks(profile: np.ndarray, groups: np.ndarray) -> Iterator[_Bump]:
    """Bumps that are there in nearly all `groups` of views."""
    noise = np.median(abs(np.diff(profile, 2))) / 2 + 1e-4 * np.ptp(profile)
    width = NARROWEST
    while width <= WIDEST_SHARE * len(profile):
        flank = max(SHORTEST_FLANK, width // 2)
        if width + 2 * flank > len(profile):
            return
        stride = max(1, width // 8)
        windows = sliding_window_view(profile, width + 2 * flank)[::stride]
        inside = slice(flank, flank + width)
        rest = _off_the_curve(windows, flank, degree=2)
        heights = rest[:, inside].mean(axis=1)
        roughness = np.sqrt((rest[:, :flank] ** 2 + rest[:, -flank:] ** 2).sum(axis=1) / (2 * flank - 3)) + noise
        # A smooth swell of the object also lies off a parabola, but not off a curve that may bend more.
        heights_if_bent = _off_the_curve(windows, flank, degree=4)[:, inside].mean(axis=1)
        is_bump = (abs(heights) > STANDS_OUT * roughness) & (heights_if_bent * heights > 0.5 * heights**2)
        # The object's rim is a corner, which lies to one side of the curve, and to the other of its flanks' lines.
        for ends_first in (windows, windows[:, ::-1]):
            is_bump &= _above_the_first_flank(ends_first, flank) * heights > 0.25 * heights**2

        for place in np.flatnonzero(is_bump).tolist():
            start = place * stride
            in_groups = _off_the_curve(groups[:, start : start + width + 2 * flank], flank, degree=2)[:, inside]
            shape = rest[place, inside]
            least, usual = np.quantile(in_groups @ shape / (shape @ shape), [0.15, 0.5])
            # A part of the object that lies near the axis is there in all views too, but it sways.
            slope = np.gradient(np.pad(shape, 1))[1:-1]
            sway = np.ptp(np.quantile(in_groups @ slope / (slope @ slope), [0.1, 0.9]))
            if least > 0.5 and usual < 1.5 and sway < LARGEST_SWAY * width:
                yield _Bump(start + flank, shape * usual, abs(shape.sum()) / roughness[place])
        width = int(width * WIDENING)


def _off_the_curve(windows: np.ndarray, flank: int, degree: int) -> np.ndarray:
    """Each window less the polynomial that fits its two flanks."""
    powers, fit = _polynomials(windows.shape[-1], flank, degree)
    flanks = np.concatenate([windows[..., :flank], windows[..., -flank:]], axis=-1)
    return windows - flanks @ fit.T @ powers.T


def _above_the_first_flank(windows: np.ndarray, flank: int) -> np.ndarray:
    """The mean height of each window's inside over the straight line that continues its first flank."""
    length = windows.shape[1]
    line = np.linalg.pinv(np.vander(np.arange(flank) - (length - 1) / 2, 2))
    return windows[:, flank:-flank].mean(axis=1) - windows[:, :flank] @ line[1]


@cache
def _polynomials(length: int, flank: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    powers = np.vander(np.linspace(-1, 1, length), degree + 1)
    return powers, np.linalg.pinv(np.concatenate([powers[:flank], powers[-flank:]]))


def _is_air(groups: np.ndarray) -> np.ndarray:
    level = abs(np.median(groups, axis=0))
    return level < AIR * level.max()


def _is_on_the_rim(bump: _Bump, is_air: np.ndarray) -> bool:
    """Whether a bump has air on one side only, so that it may as well be a wall or a coating."""
    before = is_air[max(0, bump.start - SHORTEST_FLANK) : bump.start]
    after = is_air[bump.columns.stop : bump.columns.stop + SHORTEST_FLANK]
    return bool(before.any() != after.any())


def _is_of_the_object(bump: _Bump, profile: np.ndarray, rotation: Rotation) -> bool:
    """Whether it lies on the axis, or has its like on the other side. A tube may be a little off the axis."""
    width = len(bump.offsets)
    height = abs(bump.offsets).max()
    if abs(bump.middle - rotation.axis) < width / 2 + 2 or height > HIGHEST * np.ptp(profile):
        return True
    leeway = 2 + width // 8
    flank = max(SHORTEST_FLANK, width // 2)
    mirrored = round(2 * rotation.axis) - (bump.start + width - 1)
    if not 0 <= mirrored <= len(profile) - width:
        # There is no other side to look at. But a wall, unlike a stripe, has more behind it than in front.
        return bool(abs(profile[bump.columns.stop] - profile[bump.start - 1]) > 0.3 * height)
    beside = profile.take(np.arange(mirrored - flank - leeway, mirrored + width + flank + leeway), mode="clip")
    rest = _off_the_curve(sliding_window_view(beside, width + 2 * flank), flank, degree=2)
    shape = bump.offsets[::-1]
    return bool((rest[:, flank:-flank] @ shape).max() > 0.5 * (shape @ shape))


def standing_profile(sinogram: np.ndarray) -> np.ndarray:
    """A moving edge is in few views at any one column. So the usual steps between columns are added up.

    They are means without their outliers. Medians would each bring noise of their own, which would become rings.
    """
    steps = np.diff(sinogram, axis=1, prepend=sinogram[:, :1])
    usual = np.median(steps, axis=0)
    steps -= usual
    spread = np.median(abs(steps), axis=0)
    limit = USUAL_SPREAD * np.minimum(spread, 2 * np.median(spread))
    np.clip(steps, -limit, limit, out=steps)
    return np.cumsum(usual + steps.mean(axis=0, dtype=np.float64))
