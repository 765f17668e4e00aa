"""The grid that a scan is solved on, and the part of it that is kept.

Whatever the rays pass through must have voxels, or the solver piles it up at the grid's edge.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from dtomo.blocks.space import Region
from dtomo.geometry import CircularGeometry, ConeBeam, Geometry, Grid
from dtomo.geometry.coverage import is_offset_axis
from dtomo.operators.projectors import grid_for

AT_THE_SIDE = 0.06  # of a row's peak: more than that at a side is the object, and not a drift of the flats
WIDENING = 1.25, 2.0  # least and most


@dataclass(frozen=True)
class Layout:
    kept: Grid
    margins: tuple[int, int] = (0, 0)  # voxels added at each end of z, and at each side of y and x

    @property
    def solved(self) -> Grid:
        (nz, ny, nx), (ends, sides) = self.kept.shape, self.margins
        return replace(self.kept, shape=(nz + 2 * ends, ny + 2 * sides, nx + 2 * sides))

    @property
    def region(self) -> Region:
        return tuple(
            slice(margin, margin + length)
            for margin, length in zip(self.margins + self.margins[1:], self.kept.shape, strict=True)
        )


def seen_radius(geometry: Any) -> float:
    """How far from the axis the detector sees, in its own pixels."""
    columns, center = geometry.detector_shape[1], float(np.mean(geometry.center))
    return max(center, columns - 1 - center) + 0.5


def kept_grid(geometry: Geometry, volume_shape: Any, voxel_size: Any) -> Grid:
    """By default it covers what the detector sees, whatever the voxels' size."""
    grid = grid_for(geometry, volume_shape, voxel_size)
    if volume_shape is not None:
        return grid
    rows, columns = geometry.detector_shape
    width = columns + 2 * ceil(seen_radius(geometry) - columns / 2) if is_offset_axis(geometry) else columns
    lengths = np.array([rows, width, width]) * geometry.pixel_size / geometry.magnification
    return grid_for(
        geometry, [max(1, round(length / size)) for length, size in zip(lengths, grid.voxel, strict=True)], voxel_size
    )


def padded(geometry: Geometry, kept: Grid, levels: np.ndarray | None) -> tuple[Layout, list[str]]:
    """`levels` are those of `ingest`. Without them only what the geometry calls for is added."""
    if not isinstance(geometry, CircularGeometry):
        return Layout(kept), []
    pixel, notes = geometry.pixel_size / geometry.magnification, []
    radius = min(kept.shape[1] * kept.voxel[1], kept.shape[2] * kept.voxel[2]) / 2
    needed = max(radius, geometry.detector_shape[1] / 2 * pixel)
    if is_offset_axis(geometry):
        needed = max(needed, seen_radius(geometry) * pixel)
        notes.append(f"The axis is near a side of the detector, so the volume is {kept.shape[2]} voxels wide.")
    if levels is not None and (share := _share_at_the_sides(geometry, levels)) > AT_THE_SIDE:
        # The radius of a cylinder that would cast that much at the side.
        needed = seen_radius(geometry) * pixel * float(np.clip(1.15 / np.sqrt(max(1e-3, 1 - share**2)), *WIDENING))
        notes.append("The object is wider than the view, so it is solved on a padded grid and cropped back.")
    ends = 0
    if isinstance(geometry, ConeBeam):
        needed = min(needed, 0.68 * geometry.source_to_axis)  # the source stays outside the corners
        rows = geometry.detector_shape[0]
        reaches_an_end = levels is None or levels[[0, -1], 2].max() > AT_THE_SIDE * levels[:, 2].max()
        if reaches_an_end and (rows > 1 or geometry.center_row != 0):
            # The outer rays go on climbing behind the axis.
            climb = max(abs(geometry.center_row + 0.5), abs(rows - 0.5 - geometry.center_row)) * pixel
            height = rows / 2 * pixel + climb * 1.2 * needed / geometry.source_to_axis
            ends = max(0, ceil(height / kept.voxel[0] - kept.shape[0] / 2))
    return Layout(kept, (ends, max(0, ceil((needed - radius) / min(kept.voxel[1:]) - 1e-6)))), notes


def _share_at_the_sides(geometry: Any, levels: np.ndarray) -> float:
    sides, peaks = abs(levels[:, :2]), levels[:, 2]
    if is_offset_axis(geometry):  # the side near the axis is inside the object, as it should be
        sides = sides[:, [int(np.mean(geometry.center) < geometry.detector_shape[1] / 2)]]
    strong = peaks > 0.3 * peaks.max()
    return float((sides[strong].max(axis=1) / peaks[strong]).max()) if strong.any() else 0.0


@dataclass(frozen=True)
class OverlapWeights:
    """With an offset axis the rays near it are measured twice. Fading them towards the side avoids a ring there."""

    shape: tuple[int, ...]
    center: float

    def __getitem__(self, region: Region) -> np.ndarray:
        columns = self.shape[2]
        near, towards = min((self.center, 1), (columns - 1 - self.center, -1))
        offsets = (np.arange(columns) - self.center) * towards / (max(near, 0) + 1)
        return np.broadcast_to(np.sin(np.pi / 4 * (1 + offsets.clip(-1, 1))) ** 2, self.shape)[region]
