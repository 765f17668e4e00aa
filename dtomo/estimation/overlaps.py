"""Where one volume lies against another that was scanned at a different height.

What is the same at every height, such as a sample's wall or its cupping, fits any offset. So volumes are compared by
how they change along z. The offset is that with the highest normalised correlation, over the voxels that both have seen
(Padfield, 2012). It is searched for on a small level of the volumes, and refined on a box of each finer one.
"""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from dtomo.array_types import Region
from dtomo.estimation.statistics import TINY
from dtomo.store.arrays import StoredArray

MOST_COARSE_VOXELS = 1 << 24
WIDEST_SEARCH = 96  # voxels across. A wider level is binned in its slices, which leaves z as fine as it is.
BOX = 48, 192, 192  # that is compared on the finer levels
REACH = 3  # voxels, by which a finer level may correct the last
SIDEWAYS = 0.25  # of the width, the farthest that a part is looked for
FEWEST_SLICES = 3  # of changes that two parts share, which is two fewer than their overlap
LEAST_RISE = 2  # slices. Rings stay with the detector, so any two scans agree a little at the same height.
BLURS = 1.0, 2.0, 4.0  # in the slices, in voxels. Noisy volumes need more.
# A few grains in a thin overlap can match by chance, and the other peaks show how well. On small drawn foams the best
# false peak had up to 2.4 times the evidence of the next. Asking for more refuses noisy parts that do overlap.
CLEARLY_BETTER = 2.5
BETTER = 1.5  # which is enough where the stage agrees, or the two are alike
LEAST_SCORE = 0.3
ALIKE = 0.95  # a score that chance did not reach
PERFECT = 0.99  # beyond it a score tells only of the noise
RIVALS = 12  # peaks that are looked at closely
STAGE_ERROR = 0.03  # of the distance


@dataclass(frozen=True)
class Part:
    """A volume with its smaller levels. `slope` is that of a cone's outermost rays, in slices for a voxel across."""

    name: str
    levels: list[StoredArray]
    slope: float = 0.0
    stage: tuple[float, float] | None = None  # where the sample stood along y and z, in slices

    @property
    def shape(self) -> np.ndarray:
        return np.array(self.levels[0].shape)

    def depth(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """For these places of the full size, how many slices they lie within what all views have seen."""
        nz, ny, nx = self.shape
        radius = np.minimum(np.hypot(y[:, None] - (ny - 1) / 2, x - (nx - 1) / 2), max(ny, nx) / 2)
        to_an_end = np.minimum(z + 0.5, nz - 0.5 - z)
        return (to_an_end[:, None, None] - self.slope * radius).astype(np.float32)


class Overlap(NamedTuple):
    """`offset` is where the second part's first voxel lies in the first, and None if the `doubt` is too great."""

    offset: np.ndarray | None
    score: float
    doubt: str = ""


class _Changes(NamedTuple):
    """How a box changes along z, and where it was seen. `corner` is its first voxel's place in the level."""

    values: np.ndarray
    seen: np.ndarray
    corner: np.ndarray


def overlap_of(pair: tuple[Part, Part]) -> Overlap:
    level = _coarse_level(pair)
    binning = np.array([1, *[-(-max(max(part.levels[level].shape[1:]) for part in pair) // WIDEST_SEARCH)] * 2])
    volumes = [_binned(part.levels[level][...], binning) for part in pair]
    scale = 2**level * binning
    attempts = []
    for blur in BLURS:
        changes = [_changes(part, volume, np.zeros(3), scale, blur) for part, volume in zip(pair, volumes, strict=True)]
        attempts.append(_searched(pair, changes[0], changes[1], scale))
        if attempts[-1].offset is not None:
            return _refined(pair, attempts[-1], level, blur * binning[1], REACH + binning - 1)
    return max(attempts, key=lambda attempt: attempt.score)


def stated_distance(pair: tuple[Part, Part]) -> float | None:
    """In slices. Files differ in which of y and z is the height, and in its sign."""
    first, second = (part.stage for part in pair)
    if first is None or second is None:
        return None
    return float(abs(np.subtract(first, second)).max()) or None


def _coarse_level(pair: tuple[Part, Part]) -> int:
    levels = list(zip(*(part.levels for part in pair), strict=False))
    fitting = (
        number for number, both in enumerate(levels) if max(prod(one.shape) for one in both) <= MOST_COARSE_VOXELS
    )
    return next(fitting, len(levels) - 1)


def _binned(volume: np.ndarray, binning: np.ndarray) -> np.ndarray:
    nz, ny, nx = volume.shape // binning
    factor = binning[1]
    return volume[:, : ny * factor, : nx * factor].reshape(nz, ny, factor, nx, factor).mean(axis=(2, 4))


def _changes(part: Part, box: np.ndarray, corner: np.ndarray, scale: np.ndarray, blur: float) -> _Changes:
    smooth = ndimage.gaussian_filter(np.nan_to_num(box).astype(np.float64), (0, blur, blur))
    values = smooth[2:] - smooth[:-2]
    corner = corner + np.array([1, 0, 0])
    z, y, x = (
        (first + np.arange(n) + 0.5) * size - 0.5 for first, n, size in zip(corner, values.shape, scale, strict=True)
    )
    _, ny, nx = part.shape
    is_in_view = np.hypot(y[:, None] / ny - 0.5, x / nx - 0.5) < 0.5
    seen = (part.depth(z, y, x) > scale[0]) & is_in_view
    return _Changes(values * seen, seen.astype(np.float64), corner)


class _Scores(NamedTuple):
    """The correlation at every offset, which is NaN where the two share too little."""

    values: np.ndarray
    shared: np.ndarray  # voxels
    offsets: list[np.ndarray]  # along each axis


class _Peak(NamedTuple):
    evidence: float
    score: float
    offset: np.ndarray


def _scores(first: _Changes, second: _Changes) -> _Scores:
    def summed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return signal.correlate(a, b, method="fft")

    shared = summed(first.seen, second.seen)
    energies = summed(first.values**2, second.seen), summed(first.seen, second.values**2)
    rounding = 1e-9 * max(np.sum(first.values**2), np.sum(second.values**2)) + np.finfo(float).tiny
    norms = np.sqrt(np.maximum(energies[0], rounding)) * np.sqrt(np.maximum(energies[1], rounding))
    scores = summed(first.values, second.values) / norms
    a_slice = min(changes.seen.sum(axis=(1, 2)).max() for changes in (first, second))
    scores[shared < max(1, (FEWEST_SLICES - 2) * a_slice / 2)] = np.nan
    sides = zip(first.values.shape, second.values.shape, first.corner - second.corner, strict=True)
    return _Scores(scores, shared, [np.arange(1 - back, forth) + start for forth, back, start in sides])


def _evidence(score: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """By Fisher's transformation, the scores that chance gives spread as one over the root of what is shared."""
    return np.arctanh(np.clip(score, 0, PERFECT)) * np.sqrt(shared)


def _peaks(scores: _Scores, is_allowed: np.ndarray) -> list[_Peak]:
    """The strongest first. All neighbours of a peak are known: parts that only touch show a slope that ends there."""
    highest_nearby = ndimage.maximum_filter(np.nan_to_num(scores.values, nan=np.inf), 3, mode="constant", cval=np.inf)
    places = np.argwhere(is_allowed & (scores.values >= highest_nearby))
    evidence = _evidence(scores.values[*places.T], scores.shared[*places.T])
    peaks = [_top_of(scores, place) for place in places[np.argsort(-evidence)[:RIVALS]]]
    return sorted(peaks, key=lambda peak: -peak.evidence)


def _top_of(scores: _Scores, place: np.ndarray) -> _Peak:
    """Between the voxels, by a parabola along each axis. Through the logarithms, that is exact for a bell curve."""
    offset = np.array([float(own[index]) for own, index in zip(scores.offsets, place, strict=True)])
    score = scores.values[*place]
    for axis, step in enumerate(np.eye(3, dtype=int)):
        three = np.array([scores.values[*(place + side * step)] for side in (-1, 0, 1)])
        before, at, after = np.log(three.clip(max(three[1], TINY) / 10))
        if (curvature := 2 * at - before - after) > 0:
            offset[axis] += (after - before) / (2 * curvature)
            score *= np.exp((after - before) ** 2 / (8 * curvature))
    return _Peak(float(_evidence(score, scores.shared[*place])), min(1.0, float(score)), offset)


def _searched(pair: tuple[Part, Part], first: _Changes, second: _Changes, scale: np.ndarray) -> Overlap:
    """The best of all offsets, if it stands out. Those that the stage's positions allow are tried first."""
    if not (first.seen.any() and second.seen.any()):
        return Overlap(None, 0.0, "they are too thin to be compared")
    scores = _scores(first, second)
    middles = (pair[0].shape - pair[1].shape) / 2
    along_axes = zip(scores.offsets, scale, middles, strict=True)
    rise, down, across = np.ix_(*(abs(offsets * size - middle) for offsets, size, middle in along_axes))
    _, height, width = np.minimum(pair[0].shape, pair[1].shape)
    is_near = (down <= SIDEWAYS * height) & (across <= SIDEWAYS * width)
    is_level = rise < LEAST_RISE * scale[0]
    anywhere = is_near & ~is_level
    ranges = [(anywhere, CLEARLY_BETTER)]
    if distance := stated_distance(pair):
        ranges.insert(0, (anywhere & (abs(rise - distance) <= STAGE_ERROR * distance + 2 * scale[0]), BETTER))

    nothing = _Peak(0.0, 0.0, np.zeros(3))
    for is_allowed, lead in ranges:
        peaks = [*_peaks(scores, is_allowed), nothing, nothing]
        best, rivals = peaks[0], peaks[1:]
        repeats = any(rival.score > ALIKE for rival in rivals)
        lead = BETTER if best.score > ALIKE else lead
        if best.score >= LEAST_SCORE and best.evidence > lead * rivals[0].evidence and not repeats:
            is_sure = best.score > ALIKE or best.evidence > 1.5 * lead * rivals[0].evidence
            return Overlap(best.offset * scale, best.score, "" if is_sure else "few details show their overlap")
    if any(peak.score > max(best.score, LEAST_SCORE) for peak in _peaks(scores, is_near & is_level)[:1]):
        return Overlap(None, best.score, "they are most alike at the same height")
    if repeats:
        return Overlap(None, best.score, "several offsets fit about as well, as in a sample that repeats itself")
    return Overlap(None, best.score, "no slices of the one are more like the other's than chance would have it")


def _refined(pair: tuple[Part, Part], found: Overlap, coarse_level: int, blur: float, reach: np.ndarray) -> Overlap:
    """The second box is moved by the fraction that is known so far, since a parabola is most exact about its middle.

    A level on which the box shows no peak leaves the offset as it is.
    """
    offset = found.offset
    assert offset is not None
    for level in (*range(coarse_level, -1, -1), 0):
        scale = np.full(3, 2**level)
        nearest = np.rint(offset / scale).astype(int)
        shapes = [np.array(part.levels[level].shape) for part in pair]
        start = np.maximum(0, nearest)
        stop = np.minimum(shapes[0], nearest + shapes[1])
        corner = np.maximum(start, (start + stop - BOX) // 2)
        end = np.minimum(stop, corner + BOX)
        changes = []
        fraction = offset / scale - nearest
        for part, shape, shift, rest in zip(pair, shapes, (0, nearest), (0, fraction), strict=True):
            first = np.maximum(0, corner - shift - reach)
            last = np.minimum(shape, end - shift + reach)
            region: Region = tuple(map(slice, first.tolist(), last.tolist()))
            box = ndimage.shift(np.nan_to_num(part.levels[level][region]), rest, mode="nearest")
            changes.append(_changes(part, box, first, scale, min(blur, BLURS[1])))
        scores = _scores(*changes)
        along_axes = zip(scores.offsets, nearest, reach, strict=True)
        z, y, x = (abs(offsets - at) < far for offsets, at, far in along_axes)
        peaks = _peaks(scores, z[:, None, None] & y[:, None] & x)
        if peaks and peaks[0].score >= LEAST_SCORE:
            offset = (peaks[0].offset + fraction) * scale
    return found._replace(offset=offset)
