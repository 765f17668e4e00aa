"""The values that an export's integers span: one window for all of its volumes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod

import numpy as np

from dtomo.errors import WARNING, DtomoError
from dtomo.options import parsers
from dtomo.pipeline.output.parts import Part

Window = str | Sequence[float | str | None]  # its ends, each a value or a percentile such as "99.9%"

SAMPLED_SLICES = 64  # of all parts together, but at least a few of each
FEWEST_SLICES = 3
SAMPLED_VALUES = 1 << 24
VIEWER_SLICES = 5
TAILS = 0.01, 0.1, 1.0  # percent of the voxels, that a window may be advised to cut off at each end
CRAMPED = 0.25  # of a window, for all but the largest of those tails
LOPSIDED = 1.5  # the highest of the rest against the lowest. If they are just air, its noise goes as far either way.


@dataclass(frozen=True)
class Scale:
    """A value is stored · `scale` + `offset`."""

    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    notices: tuple[str, ...] = ()

    def stored(self, values: np.ndarray) -> np.ndarray:
        if self.dtype.kind != "f":
            limits = np.iinfo(self.dtype)
            values = np.nan_to_num(values).astype(np.float64)
            values = np.rint((values - self.offset) / self.scale)
            values = values.clip(limits.min, limits.max)
        return values.astype(self.dtype, copy=False)


def scale_for(parts: list[Part], dtype: np.dtype, window: Window | None) -> Scale:
    """An integer type is spread over `window`, or else over all the values."""
    if dtype.kind == "f":
        if window is not None:
            raise DtomoError("window sets the scale of integers. Give an integer dtype with it.")
        return Scale(dtype)
    values = _Values(parts)
    low, high = values.extremes if window is None else _ends_of(window, values)
    limits = np.iinfo(dtype)
    scale = float(high - low) / (limits.max - limits.min)
    if scale == 0:  # the volume is constant
        return Scale(dtype, 1.0, low - limits.min)
    notices = () if window is not None else _if_it_is_cramped(values, scale)
    return Scale(dtype, scale, low - limits.min * scale, notices)


def greys_for_a_viewer(parts: list[Part]) -> tuple[float, float] | None:
    """The range of a few slices from all over the parts."""
    count = ceil(VIEWER_SLICES / len(parts))
    extremes = np.array([(values.min(), values.max()) for part in parts for values in part.some_slices(count)], float)
    if np.isfinite(extremes).all() and np.ptp(extremes) > 0:
        return float(extremes.min()), float(extremes.max())
    return None


class _Values:
    """Of all the parts. They are read only for what is asked."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts = parts

    @cached_property
    def extremes(self) -> tuple[float, float]:
        extremes = np.array([(np.nanmin(values), np.nanmax(values)) for part in self.parts for values in part], float)
        return float(extremes.min()), float(extremes.max())

    @cached_property
    def _sample(self) -> np.ndarray:
        """In rising order."""
        values = self._drawn()
        return np.sort(values[~np.isnan(values)])

    def _drawn(self) -> np.ndarray:
        """All values of small volumes. Of large ones, some at random places, which no pattern can mislead."""
        voxels = sum(prod(map(len, part.box)) for part in self.parts)
        if voxels <= SAMPLED_VALUES:
            return np.concatenate([values.ravel() for part in self.parts for values in part])
        random = np.random.default_rng(0)
        slices = max(FEWEST_SLICES, SAMPLED_SLICES // len(self.parts))
        drawn = []
        for part in self.parts:
            count = SAMPLED_VALUES * prod(map(len, part.box)) // voxels // min(slices, len(part.box[0])) + 1
            drawn += [random.choice(values.ravel(), count) for values in part.some_slices(slices)]
        return np.concatenate(drawn)

    def percentile(self, percent: float) -> float:
        if percent in (0, 100):
            return self.extremes[percent == 100]
        if not 0 < percent < 100:
            raise ValueError("no percentile")
        return float(self._sample[round(percent / 100 * (len(self._sample) - 1))])


def _ends_of(window: Window, values: _Values) -> tuple[float, float]:
    def value_of(end: float | str | None) -> float:
        if isinstance(end, str) and end.endswith("%"):
            return values.percentile(float(end.removesuffix("%")))
        return np.nan if end is None else float(end)

    try:
        low, high = map(value_of, parsers.window(window) if isinstance(window, str) else window)
    except (TypeError, ValueError):
        raise DtomoError(f"window must be two values, or percentiles as in 0.1%:99.9%, not {window!r}.") from None
    if not -np.inf < low < high < np.inf:
        raise DtomoError(f"window must be LOW:HIGH with LOW below HIGH, not {window!r}, which is {low:g} to {high:g}.")
    return low, high


def _if_it_is_cramped(values: _Values, scale: float) -> tuple[str, ...]:
    def width_without(tail: float) -> float:
        return values.percentile(100 - tail) - values.percentile(tail)

    for tail in reversed(TAILS):
        if values.percentile(100 - tail) > LOPSIDED * -values.percentile(tail) and width_without(tail) > 0:
            break
    else:
        return ()
    if width_without(tail) >= CRAMPED * width_without(0):
        return ()
    advised = next(less for less in TAILS if width_without(tail) >= 2 * CRAMPED * width_without(less))
    return (
        f"{WARNING}A few dense voxels take up most of the window, and leave {100 - 2 * tail:g}% of the voxels "
        f"{ceil(width_without(tail) / scale):,} grey levels. "
        f"To cut them off, give --window {advised:g}%:{100 - advised:g}%.",
    )
