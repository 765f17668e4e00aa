"""What a scan's values are, and how they become line integrals: by its flats and darks, or else by its air.

Without flats, the levels are read off some frames. Their sides mostly show air, and air tells what the values are.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.corrections.borders import continue_into_borders
from dtomo.scans.corrections.flat_field import FlatField, FlatSeries
from dtomo.scans.frames import Frames, count_of
from dtomo.scans.raw import RawScan
from dtomo.white_noise import differences, noise_level

SAMPLED_VALUES = 1 << 22
SAMPLED_ROWS = 4096
LARGEST_WHOLE_FRAME = 1 << 25  # pixels. Of a larger one, only a band in the middle is read.
FEWEST_SAMPLED_FRAMES = 3
STRIPS = 32  # across a frame, of which the first and the last are its sides
LARGEST_LINE_INTEGRAL = 30.0  # e⁻³⁰ cannot be measured, so larger values are on a detector's own scale

# Places between the lowest values, at 0, and the highest, at 1.
BRIGHT = 0.6
DARK = 0.3
VACUUM = 0.1


def side_strips(values: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The outermost columns at the left and at the right: `width` of each, and at least one."""
    width = max(1, width)
    return values[..., :width], values[..., -width:]


def some_frames(frames: Frames) -> np.ndarray:
    """The raw values of some frames from all over the scan. Nothing is known yet by which to correct them."""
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
        left, right = map(_finite, side_strips(sample, sample.shape[2] // STRIPS))
        if not len(left) or not len(right):
            return cls(0.0, 0.0, (0.0, 0.0), 0.0)
        everything = _finite(sample)
        stride = max(1, len(everything) // SAMPLED_VALUES)
        low, high = np.percentile(everything[::stride], [0.05, 99.95])
        sides = (_Strip.of(left), _Strip.of(right))
        evenest = min(sides, key=lambda side: side.spread)
        return cls(float(low), float(high), (sides[0].median, sides[1].median), evenest.median)

    def place(self, level: float) -> float:
        """Where a level lies, from 0 for the lowest values to 1 for the highest."""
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
    width = max(2, len(beam) // STRIPS)
    if len(beam) < max(8 * width, len(profile) / 2):
        return False
    depth = beam.max() - np.percentile(beam, 5)
    noise = noise_level(differences(beam, {0: 2}))
    for from_the_side in (beam, beam[::-1]):
        outer = np.median(from_the_side[:width])
        inner = np.median(from_the_side[width : 2 * width])
        if abs(outer - inner) > 0.03 * depth + 1.65 * noise or outer < beam.max() - 0.15 * depth:
            return False
    return bool(depth > max(16.5 * noise, 0.02 * beam.max()))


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
    sides = np.nan_to_num(np.dstack(side_strips(sample, sample.shape[2] // STRIPS))).mean(axis=(1, 2))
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


def flat_field_of(raw: RawScan, options: ScanOptions, *, is_array: bool, has_borders: bool = False) -> FlatField:
    signal = options["signal"] or raw.signal
    references_are_given = options["flats"] is not None or options["darks"] is not None
    if signal in ("transmission", "line-integrals") and references_are_given:
        raise DtomoError(f"Flats and darks correct counts, and the signal is {signal}.")

    if raw.flats and signal in (None, "counts"):
        return _with_flats(raw)
    if signal == "transmission":
        return FlatField(signal)
    # An array of floats was prepared by its owner, so nothing is guessed or taken off.
    is_prepared = is_array and not raw.darks and raw.frames.dtype.kind == "f"
    if is_prepared and signal in (None, "line-integrals"):
        return FlatField("line-integrals", is_prepared=True)
    if signal == "counts" and raw.open_beam:
        return FlatField(signal, darks=raw.darks, open_beam=raw.open_beam)
    return _from_levels(raw, signal, signal_is_given=options["signal"] is not None, has_borders=has_borders)


def _with_flats(raw: RawScan) -> FlatField:
    flats: list[FlatSeries] = []
    for place, taken_together in groupby(raw.flats, lambda placed: placed.place):
        flats.append((place, [placed.frames for placed in taken_together]))
    flat_count = count_of(raw.references("flats"))
    dark_count = count_of(raw.darks)
    raw.notices.append(f"Values: counts, flat-field corrected with {flat_count} flats and {dark_count} darks.")
    return FlatField("counts", flats=flats, darks=raw.darks)


def _from_levels(raw: RawScan, signal: str | None, *, signal_is_given: bool, has_borders: bool) -> FlatField:
    """The correction of a scan without flats, from what some frames show where there is no object."""
    sample = some_frames(raw.frames)
    if has_borders:
        continue_into_borders(sample)
    levels = Levels.of(sample)
    if signal is None:
        guess = Guess("counts", "there are darks")
        if not raw.darks:
            guess = guess_signal(sample, levels, raw.name)
        signal = guess.signal
        raw.notices.append(
            f"Values: no flats, so taken as {signal.replace('-', ' ')}, since {guess.reason}. If not, say --signal."
        )

    if signal == "counts":
        beam = open_beam(levels)
        raw.notices.append(f"The open beam is taken as {beam:.5g}.")
        return FlatField(signal, darks=raw.darks, open_beam=beam, offset=zero_counts(levels, raw.frames.dtype))

    offset = 0.0
    # Values that the user calls line integrals are taken as they are, except those of an electron microscope.
    if signal == "line-integrals" and (raw.is_tilt_series or not signal_is_given):
        offset = background(levels, raw.frames.dtype)
    if offset:
        raw.notices.append(f"The background, {offset:.5g}, is taken off.")
    return FlatField(signal, offset=offset, is_prepared=signal_is_given)
