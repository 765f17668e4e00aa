"""The Fourier model of a parallel beam and its transpose, which take n² log n a slice and not n³.

By the projection-slice theorem, a view's spectrum is one spoke of the image's spectrum. So: transform the rows,
transform the columns, interpolate along each spoke, and transform the spokes back. `backproject` runs the same steps
transposed and in reverse, and the pair is matched to rounding.

The arguments are those of `parallel.py`, and so is the model that is imitated. There a voxel casts a hat of half-width
max(|along_x|, |along_y|) on the detector, whose spectrum is a squared sinc. Here that spectrum is kept up to Nyquist's
frequency, and fades out a little above it, where it folds back as Joseph's does. A sharp end would ring for ever.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from dtomo import recycling
from dtomo.kernels import gridding
from dtomo.kernels.gridding import OVERSAMPLING, TAPS
from dtomo.kernels.lane_fft import BACKWARD, FORWARD, transform_lines
from dtomo.kernels.lanes import LaneShape, aligned_zeros
from dtomo.kernels.parallel import ALONG_X, ALONG_Y, LENGTH, ORIGIN
from dtomo.kernels.real_pairs import NO_LINE, in_pairs, pack, unpack

MOST_LANES = 8  # slices at once, whose complex values fill a cache line
ROW_PAIRS_AT_ONCE = 8
VIEW_PAIRS_AT_ONCE = 8
FADING = 1 / 16  # cycles a pixel above Nyquist's frequency
RINGING = 24  # pixels beside a shadow, beyond which that fading leaves nothing of it
WIDEST_STRIP = 0.5  # of the detector. A wider one saves less than copying it costs.
FAST_MULTIPLE = 8  # FFTs are quickest where most of their factors are twos


def fast_length(least: float) -> int:
    from scipy.fft import next_fast_len

    return FAST_MULTIPLE * next_fast_len(max(2, math.ceil(least / FAST_MULTIPLE)), real=True)


def spectrum_side(pixels: int) -> int:
    return fast_length(OVERSAMPLING * pixels)


def _shadows(views: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The columns at which the image's shadow begins and ends, in each view."""
    ny, nx = shape
    across = np.outer(views[:, ALONG_X], [-1, nx])
    down = np.outer(views[:, ALONG_Y], [-1, ny])
    left = views[:, ORIGIN] + across.min(axis=1) + down.min(axis=1)
    right = views[:, ORIGIN] + across.max(axis=1) + down.max(axis=1)
    return left, right


def spoke_length(views: np.ndarray, shape: tuple[int, ...], columns: int) -> int:
    """A view repeats with this period. No copy of the image's shadow may reach the detector."""
    left, right = _shadows(views, shape)
    return fast_length(max(columns, right.max(), columns - left.min()) + RINGING)


@dataclass(frozen=True)
class Strip:
    """A narrow detector that follows the shadow of a small image, such as a region's. Its spokes are short."""

    views: np.ndarray  # with their columns counted from the strip's first
    columns: int
    starts: np.ndarray | None = None  # on the whole detector, or None if the strip is all of that

    @classmethod
    def about(cls, views: np.ndarray, shape: tuple[int, ...], columns: int) -> Self:
        left, right = _shadows(views, shape)
        width = math.ceil((right - left).max()) + 2 * RINGING
        if width > WIDEST_STRIP * columns:
            return cls(views, columns)
        starts = np.clip(left.astype(int) - RINGING, 0, columns - width)
        moved = views.copy()
        moved[:, ORIGIN] -= starts
        return cls(moved, width, starts)

    def cut_from(self, sinogram: np.ndarray) -> np.ndarray:
        if self.starts is None:
            return np.ascontiguousarray(sinogram)
        return np.stack([view[start : start + self.columns] for view, start in zip(sinogram, self.starts, strict=True)])

    def on_the_detector(self, values: np.ndarray, columns: int) -> np.ndarray:
        if self.starts is None:
            return values
        sinogram = np.zeros((len(values), columns, values.shape[2]), np.float32)
        for view, start, own in zip(sinogram, self.starts, values, strict=True):
            view[start : start + self.columns] = own
        return sinogram


@dataclass(frozen=True)
class Spokes:
    """All that follows from the geometry alone."""

    length: int
    pairs: np.ndarray  # of views, in the order in which their spokes lie round the origin
    steps: np.ndarray  # (view, 2): from one sample to the next along u and v
    response: np.ndarray  # (view, sample)
    down: np.ndarray  # the window's correction for each row of the image
    across: np.ndarray  # and for each column


def _spokes(views: np.ndarray, shape: tuple[int, ...], columns: int, least_reach: float) -> Spokes:
    return _cached_spokes(np.ascontiguousarray(views).tobytes(), shape, columns, least_reach)


@lru_cache(maxsize=2)
def _cached_spokes(table: bytes, shape: tuple[int, ...], columns: int, least_reach: float) -> Spokes:
    views = np.frombuffer(table).reshape(-1, 4)
    ny, nx = shape
    along = views[:, [ALONG_X, ALONG_Y]]
    length = spoke_length(views, shape, columns)
    frequency = np.arange(int((0.5 + FADING) * length)) / length

    reach = np.maximum(abs(along).max(axis=1), least_reach)
    hat = np.sinc(np.outer(reach, frequency).astype(np.float32)) ** 2 * (views[:, LENGTH] * reach)[:, None]
    fading = np.cos(np.pi / 2 * np.clip((frequency - 0.5) / FADING, 0, 1)) ** 2
    fading[0] = 0.5  # every sample is added at k and at −k, and at zero those are one place
    # The spectrum's phase counts from the middle pixel, and a view's from the first column.
    middle = views[:, ORIGIN] + along @ (nx // 2, ny // 2)
    phase = (-2 * np.pi * (np.outer(middle, frequency) % 1)).astype(np.float32)
    magnitude = (hat * fading / (2 * length)).astype(np.float32)  # the rows' spectra come doubled
    response = magnitude * np.cos(phase) + np.complex64(1j) * (magnitude * np.sin(phase))

    directions = np.arctan2(along[:, 1], along[:, 0]) % np.pi
    return Spokes(
        length=length,
        pairs=in_pairs(np.argsort(directions, kind="stable")),
        steps=gridding.fixed_point(np.ascontiguousarray(along) / length),
        response=response,
        down=gridding.correction(ny, spectrum_side(ny)),
        across=gridding.correction(nx, spectrum_side(nx)),
    )


class _Group:
    """Up to `MOST_LANES` slices on their way through the steps, and the memory for that."""

    def __init__(self, spokes: Spokes, count: int) -> None:
        self.spokes = spokes
        self.real: LaneShape = (np.float32(0),) * count
        self.both = self.real * 2
        self.ny = len(spokes.down)
        self.nx = len(spokes.across)
        self.side_v = spectrum_side(self.ny)
        side_u = spectrum_side(self.nx)
        self.spectrum = recycling.empty((side_u // 2 + TAPS, gridding.pitch_for(self.side_v), len(self.both)))
        self.row_lines = self._zeros(ROW_PAIRS_AT_ONCE, side_u)
        self.view_lines = self._zeros(VIEW_PAIRS_AT_ONCE, spokes.length)

    def _zeros(self, lines: int, length: int) -> np.ndarray:
        shape = lines, length, len(self.both)
        return aligned_zeros(math.prod(shape)).reshape(shape)

    def _rows(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some pairs of the image's rows, their places along v, and lines to hold them."""
        pairs = in_pairs(np.arange(self.ny))
        places = np.where(pairs == NO_LINE, NO_LINE, (pairs - self.ny // 2) % self.side_v)
        for first in range(0, len(pairs), ROW_PAIRS_AT_ONCE):
            some = slice(first, first + ROW_PAIRS_AT_ONCE)
            yield pairs[some], places[some], self.row_lines[: len(pairs[some])]

    def _views(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for first in range(0, len(self.spokes.pairs), VIEW_PAIRS_AT_ONCE):
            pairs = self.spokes.pairs[first : first + VIEW_PAIRS_AT_ONCE]
            yield pairs, self.view_lines[: len(pairs)]

    def project(self, sinogram: np.ndarray, slab: np.ndarray, first_lane: int) -> None:
        spokes = self.spokes
        spectrum = self.spectrum
        spectrum[:, self.ny - self.ny // 2 : self.side_v - self.ny // 2] = 0  # where no row goes
        for pairs, places, lines in self._rows():
            pack(lines, slab, pairs, first_lane, self.nx // 2, spokes.down, spokes.across, self.real)
            transform_lines(lines, lines.shape[1], FORWARD)
            gridding.rows_into_spectrum(spectrum, lines, places, self.real, self.both)
        transform_lines(spectrum, self.side_v, FORWARD)
        spectrum[:, self.side_v :][:, : TAPS - 1] = spectrum[:, : TAPS - 1]
        ones = np.ones(max(sinogram.shape[:2]), np.float32)
        for pairs, lines in self._views():
            lines.fill(0)
            gridding.sample_spokes(
                lines, spectrum, self.side_v, pairs, spokes.steps, spokes.response, self.real, self.both
            )
            transform_lines(lines, lines.shape[1], BACKWARD)
            unpack(sinogram, lines, pairs, first_lane, 0, ones, ones, self.both)

    def backproject(self, slab: np.ndarray, sinogram: np.ndarray, first_lane: int) -> None:
        spokes = self.spokes
        spectrum = self.spectrum
        spectrum.fill(0)
        ones = np.ones(max(sinogram.shape[:2]), np.float32)
        for pairs, lines in self._views():
            pack(lines, sinogram, pairs, first_lane, 0, ones, ones, self.real)
            transform_lines(lines, lines.shape[1], FORWARD)
            gridding.spread_spokes(
                spectrum, lines, self.side_v, pairs, spokes.steps, spokes.response, self.real, self.both
            )
        spectrum[:, : TAPS - 1] += spectrum[:, self.side_v :][:, : TAPS - 1]
        transform_lines(spectrum, self.side_v, BACKWARD)
        for pairs, places, lines in self._rows():
            lines.fill(0)
            gridding.rows_from_spectrum(lines, spectrum, places, self.real, self.both)
            transform_lines(lines, lines.shape[1], BACKWARD)
            unpack(slab, lines, pairs, first_lane, self.nx // 2, spokes.down, spokes.across, self.both)


def project(slab: np.ndarray, views: np.ndarray, columns: int) -> np.ndarray:
    """The sinogram (view, column, lane) of a slab (y, x, lane)."""
    lanes = slab.shape[2]
    strip = Strip.about(views, slab.shape[:2], columns)
    spokes = _spokes(strip.views, slab.shape[:2], strip.columns, 0.0)
    slab = np.ascontiguousarray(slab)
    sinogram = recycling.empty((len(views), strip.columns, lanes))
    for first in range(0, lanes, MOST_LANES):
        _Group(spokes, min(MOST_LANES, lanes - first)).project(sinogram, slab, first)
    return strip.on_the_detector(sinogram, columns)


def backproject(
    sinogram: np.ndarray, views: np.ndarray, shape: tuple[int, ...], least_reach: float = 0.0
) -> np.ndarray:
    """The transpose of `project`, onto slices of `shape`. `least_reach` is that of `parallel.backproject`."""
    _, columns, lanes = sinogram.shape
    strip = Strip.about(views, shape, columns)
    spokes = _spokes(strip.views, shape, strip.columns, least_reach)
    sinogram = strip.cut_from(sinogram)
    slab = recycling.empty((*shape, lanes))
    for first in range(0, lanes, MOST_LANES):
        _Group(spokes, min(MOST_LANES, lanes - first)).backproject(slab, sinogram, first)
    return slab
