"""Total-variation denoising of a blocked volume, a few steps at a time.

A step reaches one voxel further. So a block that has a rim of its neighbours' voxels takes all steps in one task,
and gets the very values that an uncut volume would.
"""

from collections.abc import Sequence
from itertools import product
from operator import getitem
from typing import NamedTuple

import numpy as np

from dtomo import recycling
from dtomo.array_types import Region
from dtomo.blocks import Bounds, Space, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import region_of
from dtomo.blocks.space import extent, pieces_of
from dtomo.kernels import denoising
from dtomo.kernels.denoising import DUAL_X, DUAL_Y, DUAL_Z, FIELDS, HIGH, IMAGE, LOW, ROUGH

RATES = (1.0, 1.0, 1.0)  # of the steps, times ‖D‖². Longer ones overshoot, and the outer iteration feeds on that.
TILE = (96, 128)  # voxels along y and x
RESULTS = (IMAGE, DUAL_Y, DUAL_X, DUAL_Z)
LEAST_WEIGHT = 1e-25  # stands in for zero, in a denominator

Dual = tuple[Vector, Vector, Vector]  # along y, x and z


class _Settings(NamedTuple):
    rates: np.ndarray
    weight: float
    even_bounds: dict[int, float]  # those that are one number, by their field


class _Piece(NamedTuple):
    """Which field an array holds, and where. All boxes here have the axes of a block, (y, x, z)."""

    field: int
    box: Region


def denoised(rough: Vector, dual: Dual, weight: float, bounds: Bounds) -> tuple[Vector, Dual]:
    """Towards min ½ ‖x − rough‖² + weight · TV(x), from the `dual` that the last call returned."""
    space = rough.space
    fields = {ROUGH: rough, DUAL_Y: dual[0], DUAL_X: dual[1], DUAL_Z: dual[2]}
    even_bounds = {LOW: -np.inf, HIGH: np.inf}
    for field, bound in zip((LOW, HIGH), bounds, strict=True):
        if isinstance(bound, Vector):
            fields[field] = bound
            del even_bounds[field]
        elif bound is not None:
            even_bounds[field] = bound
    axes = max(1, sum(length > 1 for length in space.shape))
    rates = np.array(RATES, np.float32) / np.float32(4 * axes)
    settings = _Settings(rates, max(weight, LEAST_WEIGHT), even_bounds)

    results = []
    whole = _as_in_a_block(space, tuple(slice(0, length) for length in space.shape))
    for home, region in enumerate(space.regions):
        pieces = []
        arrays = []
        for part in _with_neighbours(region, space.shape):
            for field, vector in fields.items():
                pieces.append(_Piece(field, _as_in_a_block(space, part)))
                arrays.append(region_of(vector, part, home))
        box = _as_in_a_block(space, region)
        results.append(lazy(_denoised_block, box, extent(whole), settings, pieces, *arrays, home=home, name="denoise"))
    x, along_y, along_x, along_z = (
        Vector(space, [lazy(getitem, result, index) for result in results]) for index in range(len(RESULTS))
    )
    return x, (along_y, along_x, along_z)


def _as_in_a_block(space: Space, region: Region) -> Region:
    return tuple(region[axis] for axis in space.axis_order)


def _with_rim(region: Region, shape: Sequence[int]) -> Region:
    """All that the steps carry into `region`. The image after the last step reaches one voxel further."""
    reach = len(RATES) + 1
    return tuple(
        slice(max(0, span.start - reach), min(length, span.stop + reach))
        for span, length in zip(region, shape, strict=True)
    )


def _with_neighbours(region: Region, shape: Sequence[int]) -> list[Region]:
    """`region`, and the boxes that make up its rim."""
    if not all(extent(region)):
        return []
    spans = []
    for own, wide in zip(region, _with_rim(region, shape), strict=True):
        spans.append([slice(wide.start, own.start), own, slice(own.stop, wide.stop)])
    return [box for box in product(*spans) if all(extent(box))]


def _denoised_block(
    block: Region, shape: tuple[int, ...], settings: _Settings, pieces: list[_Piece], *arrays: np.ndarray
) -> list[np.ndarray]:
    results = [recycling.empty(extent(block)) for _ in RESULTS]
    if not pieces:
        return results
    sources = [np.ascontiguousarray(array, np.float32) for array in arrays]
    is_bound_even = len(settings.even_bounds) == 2
    rows_of_bounds = slice(0, 1) if is_bound_even else slice(None)
    weight = np.float32(settings.weight)
    for inside in pieces_of(extent(block), (*TILE, extent(block)[-1])):
        box = tuple(
            slice(own.start + span.start, own.start + span.stop) for own, span in zip(block, inside, strict=True)
        )
        wide = _with_rim(box, shape)
        tile = recycling.empty((FIELDS, *extent(wide)))
        for field, bound in settings.even_bounds.items():
            tile[field, rows_of_bounds] = bound
        for piece, source in zip(pieces, sources, strict=True):
            _copy_overlap(tile[piece.field], wide, source, piece.box, wide)
        denoising.denoise(tile, settings.rates, weight, is_bound_even)
        for field, result in zip(RESULTS, results, strict=True):
            _copy_overlap(result, block, tile[field], wide, box)
    return results


def _copy_overlap(
    target: np.ndarray, target_box: Region, source: np.ndarray, source_box: Region, wanted: Region
) -> None:
    """Copy what the source has of the box `wanted`."""
    starts = [max(have.start, want.start) for have, want in zip(source_box, wanted, strict=True)]
    stops = [min(have.stop, want.stop) for have, want in zip(source_box, wanted, strict=True)]
    shape = tuple(stop - start for start, stop in zip(starts, stops, strict=True))
    if min(shape) > 0:
        to = tuple(start - span.start for start, span in zip(starts, target_box, strict=True))
        at = tuple(start - span.start for start, span in zip(starts, source_box, strict=True))
        denoising.copy_box(target, source, to, at, shape)
