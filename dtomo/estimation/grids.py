"""The grid that a scan is solved on, and the part of it that is kept.

Whatever the rays pass through must have voxels, or the solver piles it up at the grid's edge.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_types import Region, ShapeLike
from dtomo.estimation.air import LEFT, PEAK, RIGHT
from dtomo.geometry import CircularGeometry, Geometry, Grid
from dtomo.geometry.coverage import is_near_a_side, is_offset_axis, seen_radius
from dtomo.geometry.paths import Path
from dtomo.operators.choosing import grid_for

AT_THE_SIDE = 0.06  # of a row's peak: more than that at a side is the object, and not a drift of the flats
STRONG_ROW = 0.3  # of the highest peak: a weaker row says little of the object's width
LEAST_WIDENING = 1.25
MOST_WIDENING = 2.0
SPARE_WIDTH = 1.15  # the factor on the object's estimated radius
SPARE_DEPTH = 1.2  # the factor on how far behind the axis a cone's rays are followed
MOST_RADIUS = 0.68  # of the source's distance. Under 1/√2, so that the source stays outside the grid's corners.
LEAST_TIP_OF_A_PLATE = np.radians(10)  # an axis is tipped further only for an object that is flat
WIDER_THAN_THE_VIEW = "The object is wider than the view, so it is solved on a padded grid and cropped back."
ROUNDING = 1e-6  # voxels that are missing by rounding alone, and call for no margin


@dataclass(frozen=True)
class Layout:
    kept: Grid
    margins: tuple[int, int] = (0, 0)  # voxels added at each end of z, and at each side of y and x

    @property
    def solved(self) -> Grid:
        nz, ny, nx = self.kept.shape
        ends, sides = self.margins
        return replace(self.kept, shape=(nz + 2 * ends, ny + 2 * sides, nx + 2 * sides))

    @property
    def region(self) -> Region:
        """Where `kept` lies in `solved`."""
        nz, ny, nx = self.kept.shape
        ends, sides = self.margins
        return slice(ends, ends + nz), slice(sides, sides + ny), slice(sides, sides + nx)


def kept_grid(geometry: Geometry, volume_shape: ShapeLike | None, voxel_size: ArrayLike | None) -> Grid:
    """The grid of the volume. By default it covers what the detector sees, whatever the voxels' size."""
    grid = grid_for(geometry, volume_shape, voxel_size)
    if volume_shape is not None:
        return grid
    rows, columns = geometry.detector_shape
    width = columns
    if is_offset_axis(geometry):
        width += 2 * ceil(seen_radius(geometry) - columns / 2)
    lengths = np.array([rows, width, width]) * geometry.pixel_at_axis
    if geometry.pixel_height:
        lengths[0] = rows * geometry.pixel_height
    shape = [max(1, round(length / size)) for length, size in zip(lengths, grid.voxel, strict=True)]
    return grid_for(geometry, shape, voxel_size)


def along_a_path(
    geometry: Geometry, volume_shape: ShapeLike | None, voxel_size: ArrayLike | None, levels: np.ndarray | None
) -> tuple[Layout, list[str]]:
    """The layout for a helix or for laminography, and notices. Without `levels`, the object is taken to be in view."""
    path = Path.of(geometry)
    pixel = geometry.pixel_at_axis
    columns = geometry.detector_shape[1]
    is_offset = is_near_a_side(path.radius / pixel - columns / 2, columns)
    if volume_shape is None:
        width = 2 * path.radius if is_offset else columns * pixel
        voxel = grid_for(geometry, (1, 1, 1), voxel_size).voxel
        lengths = path.seen_height, width, width
        volume_shape = [max(1, round(length / size)) for length, size in zip(lengths, voxel, strict=True)]
    kept = replace(grid_for(geometry, volume_shape, voxel_size), z_middle=path.middle)
    if levels is None:
        return Layout(kept), []

    at_the_sides = _shares_at_the_sides(levels)
    share = min(at_the_sides) if is_offset else max(at_the_sides)
    is_a_plate = path.tip > LEAST_TIP_OF_A_PLATE
    radius = kept.radius
    if is_a_plate and (share > AT_THE_SIDE or _reaches_an_end(levels)):
        # The detector's first and last rows meet a plate far from the axis.
        footprint = float(np.hypot(path.radius, path.height / 2 / np.sin(path.tip)))
        radius = min(SPARE_WIDTH * footprint, MOST_WIDENING * path.radius)
    elif share > AT_THE_SIDE:
        radius = path.radius * _widening(share)
    radius = max(kept.radius, min(radius, MOST_RADIUS * path.source_to_axis))
    sides = max(0, ceil((radius - kept.radius) / min(kept.voxel[1:]) - ROUNDING))
    ends = 0
    if not is_a_plate and _reaches_an_end(levels):
        ends = max(0, ceil((path.height_of_the_rays(radius) / kept.voxel[0] - kept.shape[0]) / 2))
    return Layout(kept, (ends, sides)), [WIDER_THAN_THE_VIEW] if sides else []


def padded(whole: Geometry, kept: Grid, levels: np.ndarray | None) -> tuple[Layout, list[str]]:
    """The margins that `kept` needs, and notices for the user.

    `levels` are the `row_levels`, averaged over the views. Without them only what the geometry calls for is added.
    """
    geometry = whole.circular
    if geometry is None:
        return Layout(kept), []
    notices = []
    pixel = geometry.pixel_at_axis
    kept_radius = min(kept.shape[1] * kept.voxel[1], kept.shape[2] * kept.voxel[2]) / 2
    radius = max(kept_radius, geometry.detector_shape[1] / 2 * pixel)
    if is_offset_axis(geometry):
        radius = max(radius, seen_radius(geometry) * pixel)
        notices.append(f"The axis is near a side of the detector, so the volume is {kept.shape[2]} voxels wide.")
    if levels is not None:
        share = _share_at_the_sides(geometry, levels)
        if share > AT_THE_SIDE:
            radius = seen_radius(geometry) * pixel * _widening(share)
            notices.append(WIDER_THAN_THE_VIEW)

    ends = 0
    if geometry.is_cone:
        radius = min(radius, MOST_RADIUS * geometry.source_to_axis)
        if levels is None or _reaches_an_end(levels):
            ends = _margin_at_the_ends(geometry, kept, radius)
    missing_voxels = (radius - kept_radius) / min(kept.voxel[1:])
    sides = max(0, ceil(missing_voxels - ROUNDING))
    return Layout(kept, (ends, sides)), notices


def _share_at_the_sides(geometry: CircularGeometry, levels: np.ndarray) -> float:
    """The share at the side that counts. The one near an offset axis is inside the object, as it should be."""
    left, right = _shares_at_the_sides(levels)
    if not is_offset_axis(geometry):
        return max(left, right)
    axis_is_left = np.mean(geometry.center) < geometry.detector_shape[1] / 2
    return right if axis_is_left else left


def _shares_at_the_sides(levels: np.ndarray) -> list[float]:
    """The most that a strong row shows at the detector's left and at its right, as a share of that row's peak."""
    strong = levels[levels[:, PEAK] > STRONG_ROW * levels[:, PEAK].max()]
    return [float((abs(strong[:, side]) / strong[:, PEAK]).max(initial=0)) for side in (LEFT, RIGHT)]


def _widening(share: float) -> float:
    """The radius, against the one that is seen, of a cylinder that would cast `share` of its peak at the side."""
    seen_part = np.sqrt(max(1e-3, 1 - share**2))
    return float(np.clip(SPARE_WIDTH / seen_part, LEAST_WIDENING, MOST_WIDENING))


def _reaches_an_end(levels: np.ndarray) -> bool:
    """Whether the object shows in the detector's first row or its last."""
    peaks = levels[:, PEAK]
    return bool(peaks[[0, -1]].max() > AT_THE_SIDE * peaks.max())


def _margin_at_the_ends(geometry: CircularGeometry, kept: Grid, radius: float) -> int:
    """Slices to add at each end of z, since the outer rays go on climbing behind the axis."""
    rows = geometry.detector_shape[0]
    if rows == 1 and geometry.center_row == 0:  # a level fan does not climb
        return 0
    pixel = geometry.pixel_at_axis
    to_first_edge = abs(geometry.center_row + 0.5)
    to_last_edge = abs(rows - 0.5 - geometry.center_row)
    climb_to_the_axis = max(to_first_edge, to_last_edge) * pixel
    climb_behind = climb_to_the_axis * SPARE_DEPTH * radius / geometry.source_to_axis
    half_height = rows / 2 * pixel + climb_behind
    return max(0, ceil(half_height / kept.voxel[0] - kept.shape[0] / 2))


@dataclass(frozen=True)
class OverlapWeights:
    """Weights that fade the rays near an offset axis, which are measured twice and would leave a ring."""

    shape: tuple[int, ...]
    center: float

    dtype = np.dtype(np.float64)

    def __getitem__(self, region: Region) -> np.ndarray:
        columns = self.shape[2]
        to_left_side = self.center
        to_right_side = columns - 1 - self.center
        offsets = np.arange(columns) - self.center
        if to_right_side <= to_left_side:
            offsets = -offsets  # so that they always grow away from the near side
        half_overlap = max(min(to_left_side, to_right_side), 0) + 1
        across_overlap = (offsets / half_overlap).clip(-1, 1)
        # The two measurements of a ray lie at opposite offsets, so their weights sum to one.
        weights = np.sin(np.pi / 4 * (1 + across_overlap)) ** 2
        return np.broadcast_to(weights, self.shape)[region]
