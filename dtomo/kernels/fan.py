"""Joseph's model for a single fan-beam slice and its transpose.

One slice leaves the lanes empty, so they are filled in two other ways. A ray interpolates between two neighbouring
pixels, which come in one load. And a view a quarter turn later has the same weights on the image turned by a quarter,
so four turned copies of the image lie side by side, and up to four views share each weight.

Rays that step along y work on (y, x, turn), and those that step along x on its transpose.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dtomo.kernels import team
from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.coordinates import (
    COLUMN_STEP,
    FIRST_PIXEL,
    SOURCE,
    VOXEL_X,
    VOXEL_Y,
    Beam,
    Corner,
    Shape,
    Span,
    X,
    Y,
)
from dtomo.kernels.lanes import Lanes, convert, floor, if_above, load, multiply_add, ramp, store, zeros
from dtomo.kernels.ray_paths import planes_between

TURNS = 4
ONE_PIXEL = (np.float32(0),) * TURNS
TWO_PIXELS = (np.float32(0),) * (2 * TURNS)
GROUP = (np.float32(0),) * 8  # of planes, whose crossings are computed at once
STRIP = 32  # planes that all rays pass before the next ones, so that they stay in the cache
BATCH = 16  # quartets that a thread takes at a time. Halves would not do: each steps along another axis.
BORDER = 2  # of zeros on either side of a plane, which a ray reads once it has left the image
NO_VIEW = -1

# The weights of two neighbouring pixels are NEAR + share · SLOPE.
NEAR = np.repeat(np.array([1, 0], np.float32), TURNS)
SLOPE = np.repeat(np.array([-1, 1], np.float32), TURNS)


class Rays(NamedTuple):
    """For each (quartet, column): the ray crosses plane p at start + p · drift, with steps of this `length`."""

    along_y: np.ndarray
    start: np.ndarray
    drift: np.ndarray
    length: np.ndarray


def project(
    slab: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, columns: int, quartets: np.ndarray
) -> np.ndarray:
    """As `rays.project`, for one slice and one row.

    Each row of `quartets` holds a view, and those that are one, two and three quarter turns on from it, or `NO_VIEW`.
    """
    rays = _rays(frames[quartets[:, 0]], beam, corner, columns)
    projections = np.empty((len(frames), columns, 1, slab.shape[3]), np.float32)
    for system in range(slab.shape[3]):
        image = slab[:, :, 0, system]
        turned = np.zeros((*image.shape, TURNS), np.float32)
        for turn in _turns_in(quartets):
            turned[..., turn] = np.rot90(image, -turn)
        sums = np.zeros((len(quartets), columns, TURNS), np.float32)
        for planes, chosen in _by_stepping_axis(turned, rays):
            bordered = _with_border(planes.shape)
            bordered[: len(planes), BORDER:-BORDER] = planes
            team.each(partial(_project_quartets, sums, bordered, chosen, rays), range(0, len(quartets), BATCH))
        sums *= rays.length[..., None]
        quartet, turn_of = np.nonzero(quartets != NO_VIEW)
        projections[quartets[quartet, turn_of], :, 0, system] = sums[quartet, :, turn_of]
    return projections


def backproject(
    projections: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, shape: Shape, quartets: np.ndarray
) -> np.ndarray:
    """The transpose of `project`, onto a slab of `shape`."""
    _, columns, _, systems = projections.shape
    ny, nx = shape[:2]
    rays = _rays(frames[quartets[:, 0]], beam, corner, columns)
    slab = np.zeros((ny, nx, 1, systems), np.float32)
    for system in range(systems):
        values = np.zeros((len(quartets), columns, TURNS), np.float32)
        quartet, turn_of = np.nonzero(quartets != NO_VIEW)
        values[quartet, :, turn_of] = projections[quartets[quartet, turn_of], :, 0, system]
        values *= rays.length[..., None]
        turned = np.zeros((ny, nx, TURNS), np.float32)
        for planes, chosen in _by_stepping_axis(turned, rays):
            bordered = _with_border(planes.shape)
            team.each(partial(_backproject_strip, bordered, values, chosen, rays), range(0, len(bordered), STRIP))
            planes += bordered[: len(planes), BORDER:-BORDER]
        for turn in _turns_in(quartets):
            slab[:, :, 0, system] += np.rot90(turned[..., turn], turn)
    return slab


def _project_quartets(sums: np.ndarray, image: np.ndarray, chosen: np.ndarray, rays: Rays, first: int) -> None:
    some = slice(first, first + BATCH)
    _trace(sums[some], image, True, chosen[some], rays.start[some], rays.drift[some], (0, len(image)))


def _backproject_strip(image: np.ndarray, values: np.ndarray, chosen: np.ndarray, rays: Rays, top: int) -> None:
    _trace(image, values, False, chosen, rays.start, rays.drift, (top, min(top + STRIP, len(image))))


def _by_stepping_axis(turned: np.ndarray, rays: Rays) -> list[tuple[np.ndarray, np.ndarray]]:
    """The image as planes along y and as planes along x, each with the rays that step that way, if any do."""
    both = (turned, rays.along_y), (turned.swapaxes(0, 1), ~rays.along_y)
    return [(planes, chosen) for planes, chosen in both if chosen.any()]


def _turns_in(quartets: np.ndarray) -> list[int]:
    return np.flatnonzero((quartets != NO_VIEW).any(axis=0)).tolist()


def _with_border(shape: Shape) -> np.ndarray:
    """Zeros, for whole groups of planes."""
    planes, breadth, _ = shape
    return np.zeros((planes + -planes % len(GROUP), breadth + 2 * BORDER, TURNS), np.float32)


def _rays(frames: np.ndarray, beam: Beam, corner: Corner, columns: int) -> Rays:
    source = (frames[:, SOURCE] - corner)[:, None]
    direction = (frames[:, FIRST_PIXEL] - frames[:, SOURCE])[:, None]
    direction = direction + np.arange(columns)[:, None] * frames[:, None, COLUMN_STEP]
    dy = direction[..., Y]
    dx = direction[..., X]
    along_y = abs(dy) >= abs(dx)
    onward = np.where(along_y, dy, dx)
    drift = np.where(along_y, dx, dy) / onward
    start = np.where(along_y, source[..., X] - source[..., Y] * drift, source[..., Y] - source[..., X] * drift)
    length = np.sqrt((dy * beam[VOXEL_Y]) ** 2 + (dx * beam[VOXEL_X]) ** 2) / abs(onward)
    return Rays(along_y, start, drift, length.astype(np.float32))


@inline
def _weights(shares: np.ndarray, plane: int) -> Lanes:
    return multiply_add(shares[np.uintp(plane)], load(SLOPE, 0, TWO_PIXELS), load(NEAR, 0, TWO_PIXELS))


@inline
def _add_sample(total: Lanes, image: np.ndarray, offsets: np.ndarray, shares: np.ndarray, plane: int) -> Lanes:
    return multiply_add(_weights(shares, plane), load(image, offsets[np.uintp(plane)], TWO_PIXELS), total)


@kernel
def _trace(
    target: np.ndarray,
    source: np.ndarray,
    forward: bool,
    chosen: np.ndarray,
    starts: np.ndarray,
    drifts: np.ndarray,
    planes: Span,
) -> None:
    """Add the `chosen` rays' sums over some `planes` to `target`, or else spread their values over those planes."""
    _, pitch, _ = source.shape if forward else target.shape
    breadth = pitch - 2 * BORDER
    quartets, columns = chosen.shape
    offsets = np.empty(STRIP, np.int32)
    shares = np.empty(STRIP, np.float32)
    pair = np.empty(2 * TURNS, np.float32)
    for top in range(planes[0], planes[1], STRIP):
        bottom = min(top + STRIP, planes[1])
        for quartet in range(quartets):
            for column in range(columns):
                if not chosen[quartet, column]:
                    continue
                start = starts[quartet, column]
                drift = drifts[quartet, column]
                first = top
                last = bottom
                at_top = start + top * drift
                at_bottom = start + bottom * drift
                if max(at_top, at_bottom) <= -1 or min(at_top, at_bottom) >= breadth:
                    continue
                if min(at_top, at_bottom) < 0 or max(at_top, at_bottom) > breadth:
                    first, last = planes_between(start, drift, -1, breadth, top, bottom)
                    first &= -len(GROUP)
                count = (last - first + len(GROUP) - 1) & -len(GROUP)

                # Positions count from a whole pixel near the ray, so that float32 holds their fractions well.
                position = start + first * drift
                nearby = np.floor(position)
                leftmost = np.float32(-BORDER - nearby)
                rightmost = np.float32(breadth - nearby)
                for plane in range(0, count, len(GROUP)):
                    steps = ramp(GROUP) + np.float32(plane)
                    across = multiply_add(steps, np.float32(drift), np.float32(position - nearby))
                    across = if_above(across, leftmost, across, leftmost)
                    across = if_above(rightmost, across, across, rightmost)
                    below = floor(across)
                    store(shares, plane, across - below)
                    pixels = convert(multiply_add(steps, np.float32(pitch), below), np.int32)
                    store(offsets, plane, (pixels + (first * pitch + int(nearby) + BORDER)) * TURNS)

                ray = (quartet * columns + column) * TURNS
                if forward:
                    # Four sums, so that a multiply-add need not wait for the one before.
                    a = b = c = d = zeros(TWO_PIXELS)
                    for plane in range(0, count, 4):
                        a = _add_sample(a, source, offsets, shares, plane)
                        b = _add_sample(b, source, offsets, shares, plane + 1)
                        c = _add_sample(c, source, offsets, shares, plane + 2)
                        d = _add_sample(d, source, offsets, shares, plane + 3)
                    store(pair, 0, (a + b) + (c + d))
                    total = load(pair, 0, ONE_PIXEL) + load(pair, TURNS, ONE_PIXEL)
                    store(target, ray, load(target, ray, ONE_PIXEL) + total)
                else:
                    store(pair, 0, load(source, ray, ONE_PIXEL))
                    store(pair, TURNS, load(source, ray, ONE_PIXEL))
                    value = load(pair, 0, TWO_PIXELS)
                    for plane in range(count):
                        at = offsets[np.uintp(plane)]
                        store(target, at, multiply_add(_weights(shares, plane), value, load(target, at, TWO_PIXELS)))
