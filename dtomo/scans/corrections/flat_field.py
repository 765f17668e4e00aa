"""From counts to transmission: (counts − dark) / (flat − dark). It reaches along a row."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dtomo.kernels.logarithm import minus_log
from dtomo.scans.corrections import bad_pixels
from dtomo.scans.corrections.correction import Block, Correction
from dtomo.scans.frames import Frames, count_of

FRAMES_AT_ONCE = 8
DEAD_GAIN = 0.02  # of its row's usual one
DIMMEST_FLAT = 0.5  # of the usual light in its series
SPOT = 6  # times what the brightest reading usually exceeds the others by. Of two, noise never does.
USUAL = 75  # the percentile that counts as usual, so that even a majority may be dark

# A place among the views, where 2.5 is between the views 2 and 3, and the flats that were taken there.
FlatSeries = tuple[float, list[Frames]]


def _images(series: list[Frames], rows: slice) -> Iterator[np.ndarray]:
    for frames in series:
        for first in range(0, frames.shape[0], FRAMES_AT_ONCE):
            yield from frames.read(slice(first, first + FRAMES_AT_ONCE), rows)


def mean_dark(series: list[Frames], rows: slice) -> np.ndarray | None:
    if not series:
        return None
    total: np.ndarray = np.zeros((), np.float64)
    brightest: np.ndarray = np.array(-np.inf, np.float32)
    for image in _images(series, rows):
        total = total + image.astype(np.float64)
        brightest = np.maximum(brightest, image)
    return _mean_without_spots(total, brightest, count_of(series))


def mean_flat(series: list[Frames], rows: slice) -> np.ndarray:
    """The mean of the flats that did not miss the beam. Each row is judged alone, so that the cut does not matter."""
    total: np.ndarray = np.zeros((), np.float64)
    brightest: np.ndarray = np.array(-np.inf, np.float32)
    light = []  # of each (flat, row)
    for image in _images(series, rows):
        total = total + image
        brightest = np.maximum(brightest, image)
        finite = np.where(np.isfinite(image), image, 0)
        light.append(finite.sum(axis=1).clip(0))
    is_lit = np.array(light) >= DIMMEST_FLAT * np.percentile(light, USUAL, axis=0)

    if not is_lit.all():  # which is rare, so the flats are read again, and not kept in memory
        total = np.zeros((), np.float64)
        for lit_rows, image in zip(is_lit, _images(series, rows), strict=True):
            total = total + np.where(lit_rows[:, None], image, np.float64(0))
    return _mean_without_spots(total, brightest, is_lit.sum(axis=0)[:, None])


def _mean_without_spots(total: np.ndarray, brightest: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """The mean of some images. A pixel's brightest reading is left out if it exceeds the others by far."""
    with np.errstate(all="ignore"):  # of a single image there are no others
        of_the_others = (total - brightest) / np.subtract(count, 1)
        excess = np.nan_to_num((brightest - of_the_others) / np.sqrt(abs(of_the_others) + 1), posinf=0, neginf=0)
    usual = np.percentile(excess, USUAL, axis=-1, keepdims=True)
    return np.where((excess > SPOT * usual) & (usual > 0), of_the_others, total / count).astype(np.float32)


def usable_gain(flat: np.ndarray, dark: np.ndarray | np.float32) -> np.ndarray:
    """flat − dark, and NaN where a pixel does not respond."""
    gain = flat - dark
    gain[~np.isfinite(gain)] = 0
    # By sorting, since every block asks for this, and NumPy's percentile takes several times as long.
    usual = np.sort(gain, axis=-1)[..., [(gain.shape[-1] - 1) * USUAL // 100]].clip(0)
    return np.where(gain > DEAD_GAIN * usual, gain, np.nan)


@dataclass(frozen=True, eq=False)
class FlatField(Correction):
    """Takes off the dark, divides by the open beam unless the values are line integrals, and repairs bad pixels."""

    signal: str
    flats: list[FlatSeries] = field(default_factory=list)
    darks: list[Frames] = field(default_factory=list)
    open_beam: float = 1.0  # stands in for the flats if there are none
    offset: float = 0.0  # what the detector reads without any signal, if there are no darks
    is_prepared: bool = False  # the values' owner vouches for them as line integrals

    def apply(self, block: Block) -> None:
        dark = np.float32(self.offset) if block.dark is None else block.dark
        if dark.any():
            block.values -= dark
        if self.signal == "line-integrals":
            block.is_repaired = ~np.isfinite(block.values)
            bad_pixels.repair(block.values, block.is_repaired, otherwise=0.0)
            return
        with np.errstate(all="ignore"):  # what cannot be divided is bad, and is repaired
            if block.flats:
                self._divide_by_flats(block, dark)
            else:
                block.values /= self.open_beam - dark
            block.is_repaired = bad_pixels.in_transmission(block.values)
        bad_pixels.repair(block.values, block.is_repaired, otherwise=1.0)

    def _divide_by_flats(self, block: Block, dark: np.ndarray | np.float32) -> None:
        """The beam drifts, so a view's flat is interpolated between the series before it and after it."""
        gains = [usable_gain(flat, dark) for flat in block.flats]
        if len(gains) == 1:
            block.values /= gains[0]
            return
        places = [self.flats[number][0] for number in self.series_for(block.views)]
        among_flats = np.interp(block.views, places, range(len(places)))
        for frame, position in zip(block.values, among_flats, strict=True):
            before = int(position)
            share = np.float32(position % 1)
            gain = gains[before]
            if share:
                gain = gain + share * (gains[before + 1] - gain)
            frame /= gain

    def series_for(self, views: np.ndarray) -> range:
        """The numbers of the series of flats that lie among or next to these rising views."""
        places = [place for place, _ in self.flats]
        first, last = np.searchsorted(places, views[[0, -1]])
        return range(max(0, int(first) - 1), min(len(places), int(last) + 1))

    def fingerprint(self) -> Mapping[str, object]:
        """The flats and darks are part of the scan's digest."""
        return {"signal": self.signal}

    def of_views(self, views: slice) -> Self:
        """The flats stay where they were taken among the views, also those outside the part that is kept."""
        return replace(self, flats=[((place - views.start) / views.step, series) for place, series in self.flats])

    def with_images(self, change: Callable[[list[Frames]], list[Frames]]) -> Self:
        """The correction with each series of flats changed, and the darks."""
        flats = [(place, change(series)) for place, series in self.flats]
        return replace(self, flats=flats, darks=change(self.darks))


@dataclass(frozen=True)
class Logarithm(Correction):
    """Turns transmission into line integrals, by the law of Beer and Lambert."""

    def apply(self, block: Block) -> None:
        block.values = minus_log(block.values)

    def fingerprint(self) -> Mapping[str, object]:
        """Nothing, since it follows from the signal."""
        return {}
