"""Geometries that cannot give a whole volume. These show only once the axis and the grid are known."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from dtomo.estimation.air import LEFT, PEAK, RIGHT
from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.grids import AT_THE_SIDE, STRONG_ROW
from dtomo.geometry import CircularGeometry, Geometry, Grid
from dtomo.geometry.adjusting import Instrument
from dtomo.geometry.coverage import HALF_TURN_DEG, arc, is_full_turn, is_near_a_side
from dtomo.geometry.paths import Path

BEYOND_THE_GRID = 0.05  # of the detector's height: how near to the grid's end a view's middle may come
NO_OBJECT = 0.1  # of the heaviest view's mass


def check(geometry: Geometry, kept: Grid, levels: np.ndarray, mass: np.ndarray) -> Iterator[Finding]:
    """`levels` are those of each row, and `mass` that of each view, as reading the scan has found them."""
    if geometry.circular:
        yield from _offset_detector(geometry.circular, levels)
    else:
        yield from _short_grid(geometry, kept, mass)
        yield from _steep_helix(geometry)


def _steep_helix(geometry: Geometry) -> Iterator[Finding]:
    with np.errstate(all="ignore"):
        path = Path.of(geometry)
    if path.travel > path.pitch / 2 and path.pitch > 2 * path.height:
        yield Finding(
            cause="steep-helix",
            text=(
                f"The helix rises by {path.pitch:.4g} in a turn, and the detector sees a height of {path.height:.4g}. "
                f"So a slice stays in view for {360 * path.height / path.pitch:.0f}° of the 180° that it needs."
            ),
            remedy="Check --pitch, which is in the unit of the pixel size, and --rows. Otherwise expect streaks.",
        )


def _offset_detector(geometry: CircularGeometry, levels: np.ndarray) -> Iterator[Finding]:
    _, columns = geometry.detector_shape
    off_middle = float(np.mean(geometry.center)) - (columns - 1) / 2
    span = arc(geometry.angles_deg).span
    if not is_near_a_side(off_middle, columns) or is_full_turn(geometry) or span < HALF_TURN_DEG:
        return
    strong = levels[levels[:, PEAK] > STRONG_ROW * levels[:, PEAK].max()]
    if not (abs(strong[:, RIGHT if off_middle > 0 else LEFT]) > AT_THE_SIDE * strong[:, PEAK]).any():
        return
    whole = max(0.0, columns / 2 - abs(off_middle))
    yield Finding(
        cause="offset-detector",
        text=(
            f"The axis is near a side of the detector, and the object runs off that side. That needs a full turn, and "
            f"the angles span {span:.0f}°. So only {whole:.0f} voxels about the axis are seen from all sides."
        ),
        remedy="If the scan is a full turn, give its true --angles. Otherwise do not trust the rest of a slice.",
    )


def _short_grid(geometry: Geometry, kept: Grid, mass: np.ndarray) -> Iterator[Finding]:
    shows_the_object = abs(mass) > NO_OBJECT * abs(mass).max()
    with np.errstate(all="ignore"):  # rays along the z axis have no height
        heights = Instrument.of(geometry).pivot[shows_the_object, 2]
    detector = geometry.detector_shape[0] * geometry.pixel_at_axis
    if not len(heights) or not np.ptp(heights) > BEYOND_THE_GRID * detector:
        return
    reach = abs(heights - kept.z_middle).max()
    slices, *sides = kept.shape
    if reach + BEYOND_THE_GRID * detector < slices * kept.voxel[0] / 2:
        return
    needed = ceil((2 * reach + detector) / kept.voxel[0])
    yield Finding(
        cause="short-grid",
        text=(
            f"The views show the object over a height of up to {needed} slices, as in a helix, but the volume has "
            f"{slices}. What the rays meet beyond it is piled up in its ends."
        ),
        remedy=f"Give --volume-shape {needed},{sides[0]},{sides[1]}.",
    )
