"""What the values are, when there are no flats to say. The sides of a frame mostly show air, and air tells."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames

SAMPLED_VALUES = 1 << 22
SAMPLED_ROWS = 4096
LARGEST_WHOLE_FRAME = 1 << 25  # pixels. Of a larger one, only a band in the middle is read.
FEWEST_SAMPLED_FRAMES = 3
LARGEST_LINE_INTEGRAL = 30.0  # e⁻³⁰ cannot be measured, so larger values are on a detector's own scale

# Places between the lowest values, at 0, and the highest, at 1.
BRIGHT = 0.6
DARK = 0.3
VACUUM = 0.1


def sample_of(frames: Frames) -> np.ndarray:
    """Some frames from all over the scan."""
    count, rows, columns = frames.shape
    if rows * columns > LARGEST_WHOLE_FRAME:
        height = max(1, SAMPLED_VALUES // (FEWEST_SAMPLED_FRAMES * columns))
        some = np.unique(np.linspace(0, count - 1, FEWEST_SAMPLED_FRAMES).astype(int))
        return frames.read(some, slice((rows - height) // 2, (rows + height) // 2))
    affordable = min(SAMPLED_VALUES // (rows * columns), SAMPLED_ROWS // rows)
    wanted = max(FEWEST_SAMPLED_FRAMES, affordable)
    if wanted >= count:
        return frames.read(slice(None))
    return frames.read(np.linspace(0, count - 1, wanted).round().astype(int))


@dataclass(frozen=True)
class Levels:
    """Typical values of some frames. `low` and `high` leave out the few most extreme ones."""

    low: float
    high: float
    sides: tuple[float, float]  # the medians of a strip at the left and at the right
    air: float  # the level of the more even side

    @classmethod
    def of(cls, sample: np.ndarray) -> "Levels":
        width = max(1, sample.shape[2] // 32)
        left = _finite(sample[..., :width])
        right = _finite(sample[..., -width:])
        if not len(left) or not len(right):
            return cls(0.0, 0.0, (0.0, 0.0), 0.0)
        everything = _finite(sample)
        stride = max(1, len(everything) // SAMPLED_VALUES)
        low, high = np.percentile(everything[::stride], [0.05, 99.95])
        sides = (_Strip.of(left), _Strip.of(right))
        evenest = min(sides, key=lambda side: side.spread)
        return cls(float(low), float(high), (sides[0].median, sides[1].median), evenest.median)

    def place(self, level: float) -> float:
        """From 0 for the lowest values to 1 for the highest."""
        return (level - self.low) / (self.high - self.low)


class _Strip(NamedTuple):
    median: float
    spread: float  # between the quartiles

    @classmethod
    def of(cls, values: np.ndarray) -> "_Strip":
        lower, median, upper = np.percentile(values, [25, 50, 75])
        return cls(float(median), float(upper - lower))


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


class Guess(NamedTuple):
    signal: str
    reason: str


def guess_signal(sample: np.ndarray, levels: Levels, name: str) -> Guess:
    guess = _plain_guess(levels)
    if (guess is None or guess.signal == "line-integrals") and _shows_a_beam(sample):
        return Guess("counts", "the sides are bright and even")
    if (guess is None or guess.signal == "line-integrals") and _is_bright_beside_a_dead_side(sample):
        return Guess("counts", "the sides are bright, beyond a dead stretch")
    if guess is None and _is_bright_when_evened(sample):
        return Guess("counts", "the sides are the bright part of each view")
    if guess is None:
        raise DtomoError(
            f"{name} has no flats, and its values ({levels.low:.4g} to {levels.high:.4g}, "
            f"{levels.air:.4g} at the sides) do not show what they are. Give --flats, or say --signal counts, "
            "--signal transmission or --signal line-integrals."
        )
    return guess


def _shows_a_beam(sample: np.ndarray) -> bool:
    """A level stretch at both sides, with a shadow between, at any scale and however it flickers.

    The beam may be narrower than the detector. The wall of a tube is no such stretch, since it thins inwards at once.
    """
    profile = np.nan_to_num(sample, posinf=0, neginf=0).mean(axis=(0, 1), dtype=np.float64)
    if profile.max() <= 0 or profile.min() < -0.05 * profile.max():
        return False
    lit = np.flatnonzero(profile > 0.5 * profile.max())
    beam = profile[lit[0] : lit[-1] + 1]
    width = max(2, len(beam) // 32)
    if len(beam) < max(8 * width, len(profile) / 2):
        return False
    depth = beam.max() - np.percentile(beam, 5)
    noise = np.median(abs(np.diff(beam, 2)))
    for from_the_side in (beam, beam[::-1]):
        outer = np.median(from_the_side[:width])
        inner = np.median(from_the_side[width : 2 * width])
        if abs(outer - inner) > 0.03 * depth + noise or outer < beam.max() - 0.15 * depth:
            return False
    return bool(depth > max(10 * noise, 0.02 * beam.max()))


def _is_bright_beside_a_dead_side(sample: np.ndarray) -> bool:
    """Columns at one side that read the same in all views say nothing, if the others change."""
    live = np.flatnonzero(np.ptp(np.nan_to_num(sample), axis=0).any(axis=0))
    columns = sample.shape[2]
    if len(live) < columns / 2 or (live[0] > 0) == (live[-1] < columns - 1):
        return False
    levels = Levels.of(sample[..., live[0] : live[-1] + 1])
    is_large = levels.high > max(levels.low, LARGEST_LINE_INTEGRAL)
    return is_large and levels.place(min(levels.sides)) > BRIGHT


def _is_bright_when_evened(sample: np.ndarray) -> bool:
    """A beam that changes by more than the object absorbs hides it in the levels of all views together."""
    width = max(1, sample.shape[2] // 32)
    sides = np.nan_to_num(sample[..., np.r_[:width, -width:0]]).mean(axis=(1, 2))
    if sides.min() <= 0:
        return False
    levels = Levels.of(sample / sides[:, None, None])
    return levels.high > levels.low > -0.1 and levels.place(min(levels.sides)) > BRIGHT


def _plain_guess(levels: Levels) -> Guess | None:
    if levels.high == levels.low:
        return Guess("line-integrals", "they are all alike")

    is_bright = [levels.place(side) > BRIGHT for side in levels.sides]
    a_side_is_zero = any(abs(side) < 0.03 * (levels.high - levels.low) for side in levels.sides)
    # Such a side may also lie behind something opaque, while the other one shows the open beam.
    shows_open_beam = any(is_bright) and levels.high > 0.8 and levels.low >= 0 and levels.air > 0.5
    if a_side_is_zero and not shows_open_beam:
        return Guess("line-integrals", "the sides are near zero")

    air_is_bright = all(is_bright) or (any(is_bright) and levels.place(levels.air) > BRIGHT)
    if air_is_bright:
        brightest = max(levels.sides)
        if 0.7 < brightest < 1.3 and levels.low > -0.1:
            return Guess("transmission", "the sides are bright and near one")
        if brightest > LARGEST_LINE_INTEGRAL or levels.low < -LARGEST_LINE_INTEGRAL:
            return Guess("counts", "the sides are bright")
    elif levels.place(levels.air) < DARK:
        return Guess("line-integrals", "the sides are dark")
    return None


def open_beam(levels: Levels) -> float:
    """The counts without an object: those at the sides if air is seen there, and else the highest."""
    brightest = max(levels.sides)
    if levels.high > levels.low and levels.place(brightest) > BRIGHT:
        return brightest
    return levels.high


def zero_counts(levels: Levels, dtype: np.dtype) -> float:
    """The value that means no counts. Signed storage of unsigned counts puts it at the type's lowest value."""
    is_clearly_negative = levels.low < -0.05 * abs(levels.high)
    if dtype.kind == "i" and is_clearly_negative:
        return float(np.iinfo(dtype).min)
    return 0.0


def background(levels: Levels, dtype: np.dtype) -> float:
    """What a detector that is linear in mass, such as a dark-field one, reads in vacuum."""
    has_own_scale = dtype.kind in "iu" or max(abs(levels.low), levels.high) > LARGEST_LINE_INTEGRAL
    if has_own_scale and levels.high > levels.low and levels.place(levels.air) < VACUUM:
        return levels.air
    return 0.0
