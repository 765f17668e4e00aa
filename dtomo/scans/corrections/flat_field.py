"""From counts to transmission: (counts − dark) / (flat − dark). It reaches along a row."""

from collections.abc import Iterator, Sequence

import numpy as np

from dtomo.scans.frames import Frames, count_of

FRAMES_AT_ONCE = 8
DEAD_GAIN = 0.02  # of its row's usual one
DIMMEST_FLAT = 0.5  # of the usual light in its series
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
    for image in _images(series, rows):
        total = total + image.astype(np.float64)
    return (total / count_of(series)).astype(np.float32)


def mean_flat(series: list[Frames], rows: slice) -> np.ndarray:
    """Without flats that missed the beam. Each row is judged alone, so that the cut does not matter."""
    total: np.ndarray = np.zeros((), np.float64)
    light = []  # of each (flat, row)
    for image in _images(series, rows):
        total = total + image
        finite = np.where(np.isfinite(image), image, 0)
        light.append(finite.sum(axis=1).clip(0))
    is_lit = np.array(light) >= DIMMEST_FLAT * np.percentile(light, USUAL, axis=0)

    if not is_lit.all():  # which is rare, so the flats are read again, and not kept in memory
        total = np.zeros((), np.float64)
        for lit_rows, image in zip(is_lit, _images(series, rows), strict=True):
            total = total + np.where(lit_rows[:, None], image, np.float64(0))
    return (total / is_lit.sum(axis=0)[:, None]).astype(np.float32)


def usable_gain(flat: np.ndarray, dark: np.ndarray | np.float32) -> np.ndarray:
    """flat − dark, and NaN where a pixel does not respond."""
    gain = np.nan_to_num(flat - dark, posinf=0, neginf=0)
    usual = np.percentile(gain, USUAL, axis=-1, keepdims=True).clip(0)
    return np.where(gain > DEAD_GAIN * usual, gain, np.nan)


def divide_by_flats(
    values: np.ndarray, views: slice, dark: np.ndarray | np.float32, flats: Sequence[np.ndarray], places: list[float]
) -> None:
    """In place, for `values` that have had the dark taken off. `flats` were taken at `places` among the views.

    The beam drifts, so a view's flat is interpolated between the series before it and after it.
    """
    gains = [usable_gain(flat, dark) for flat in flats]
    among_flats = np.interp(range(views.start, views.stop), places, range(len(places)))
    for frame, position in zip(values, among_flats, strict=True):
        before = int(position)
        share = np.float32(position % 1)
        gain = gains[before]
        if share:
            gain = gain + share * (gains[before + 1] - gain)
        frame /= gain
