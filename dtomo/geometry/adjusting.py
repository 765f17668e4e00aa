"""Small changes to a geometry, by name: what `--adjust` gives, and what `--refine` fits.

All are zero for the geometry as it was stated. Lengths are in pixels of its detector, and angles in degrees.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam, Geometry, ParallelBeam, VectorGeometry
from dtomo.geometry.vectors import turned_about_z

Adjustment = Mapping[str, float]

PARAMETERS = {
    "center": "columns that the axis lies further on",
    "center-row": "rows that the source is level with further on",
    "roll": "the axis's angle in the detector's plane",
    "tip": "the axis's angle towards the beam",
    "rise": "rows at the axis that the source and the detector rise in one turn, as in a helix",
    "yaw": "the detector's angle about the axis, as when the source stands to one side",
    "fan": "what a nearer source adds to the fan, to either side",
    "span": "what the last angle lies further on, and the others in proportion",
    "speed-sin": "an error of the angles, times the sine of the angle turned",
    "speed-cos": "likewise, times its cosine less one",
    "speed-bend": "an error of the angles that is largest in the middle of the scan",
    "jump": "an error of the angles from one view on",
    "jump-at": "that view",
    "drift-across": "columns that the image moves from the middle of the scan to its end",
    "drift-up": "likewise, in rows",
    "bend-across": "the same, for a movement that goes as the square of that time",
    "bend-up": "likewise, in rows",
    "slip-across": "columns that the image lies further on from one view on",
    "slip-up": "likewise, in rows",
    "slip-at": "that view",
}
# A circular geometry has no place for these.
OFF_THE_CIRCLE = ("roll", "tip", "rise", "yaw", "drift-up", "bend-up", "slip-up")
PLACES = {"jump": "jump-at", "slip-across": "slip-at", "slip-up": "slip-at"}  # of the changes that are sudden
FARTHEST_SOURCE = 1e4  # half widths of the view. Rays from further away are parallel.


class Instrument(NamedTuple):
    """Where each view's rays pass the axis. Each array is (view, 3)."""

    pivot: np.ndarray  # where the central ray, which is square to a cone's detector, meets the plane of the axis
    ahead: np.ndarray  # that ray's direction
    foot: np.ndarray  # where it meets the detector

    @classmethod
    def of(cls, geometry: Geometry) -> "Instrument":
        source, middle, column_step, row_step = geometry.vectors().reshape(-1, 4, 3).swapaxes(0, 1)
        if geometry.is_cone:
            normal = _unit(np.cross(column_step, row_step))
            ahead = normal * np.sign(_dot(normal, middle - source))
            start = source
        else:
            ahead = _unit(source)
            sideways = _unit(np.cross(ahead, [0, 0, 1]))
            start = middle - sideways * _dot(sideways, middle)
        level = ahead * [1, 1, 0]
        pivot = start - ahead * _dot(level, start) / _dot(level, ahead)
        return cls(pivot, ahead, pivot + ahead * _dot(ahead, middle - pivot))


def adjusted(geometry: Geometry, by: Adjustment) -> Geometry:
    """The geometry with these changes. It stays circular if it can."""
    for name in by.keys() - PARAMETERS.keys():
        raise DtomoError(f"--adjust knows no {name!r}. The choices are: {', '.join(PARAMETERS)}.")
    if geometry.circular:
        geometry = _adjusted_circle(geometry.circular, by)
        by = {name: value for name, value in by.items() if name in OFF_THE_CIRCLE}
    return adjusted_views(geometry, by) if any(by.values()) else geometry


def can_stay_circular(geometry: Geometry, names: Collection[str]) -> bool:
    """Whether a scan stays circular with these changes, once its frames are turned and shifted to suit."""
    return geometry.circular is not None and {"tip", "rise", "yaw"}.isdisjoint(names)


def as_text(by: Adjustment) -> str:
    """The value of `--adjust`."""
    return ",".join(f"{name}={value:g}" for name, value in rounded(by).items())


def only(by: Adjustment, names: Collection[str]) -> dict[str, float]:
    """These changes, with the views at which the sudden ones happen."""
    places = {PLACES[name] for name in names if name in PLACES}
    return {name: value for name, value in by.items() if name in PARAMETERS and (name in names or name in places)}


def rounded(by: Adjustment) -> dict[str, float]:
    """Without the digits and the changes that no scan shows."""
    return {name: round(by[name], 3) for name in PARAMETERS if round(by.get(name, 0), 3)}


def angles_of(geometry: Geometry) -> np.ndarray:
    """Each view's angle about the z axis, in degrees."""
    if geometry.angles_deg is not None:
        return geometry.angles_deg
    x, y, _ = Instrument.of(geometry).ahead.T
    return np.degrees(np.unwrap(np.arctan2(-x, y)))


def turns_of(geometry: Geometry) -> np.ndarray:
    """How many turns each view comes after the middle of the scan."""
    angles = np.unwrap(angles_of(geometry), period=360)
    return (angles - (angles[0] + angles[-1]) / 2) * np.sign(angles[-1] - angles[0]) / 360


def axis_column_of(geometry: Geometry) -> float:
    """The column in which the central ray lands, which passes through the axis."""
    _, middle, column_step, _ = geometry.vectors().reshape(-1, 4, 3).swapaxes(0, 1)
    off_the_middle = _dot(Instrument.of(geometry).foot - middle, column_step) / _dot(column_step, column_step)
    return float((geometry.detector_shape[1] - 1) / 2 + np.median(off_the_middle))


def with_axis_in(column: float | list[float] | np.ndarray, geometry: Geometry) -> Geometry:
    """The geometry with its detector moved, so that the axis falls in this column."""
    if geometry.circular:
        return geometry.circular.replace(center=column)
    return adjusted_views(geometry, {"center": float(np.mean(column)) - axis_column_of(geometry)})


def angle_errors(angles_deg: np.ndarray, by: Adjustment) -> np.ndarray:
    """What is to be added to each view's angle."""
    turned = angles_deg - angles_deg[0]
    theta = np.radians(turned)
    time = np.linspace(0, 1, len(turned))
    errors = by.get("span", 0) * turned / (np.ptp(turned) or 1)
    errors = errors + by.get("speed-sin", 0) * np.sin(theta) + by.get("speed-cos", 0) * (np.cos(theta) - 1)
    errors += by.get("speed-bend", 0) * 4 * time * (1 - time)
    return errors + by.get("jump", 0) * (np.arange(len(turned)) >= by.get("jump-at", 0))


def drift(views: int, by: Adjustment, way: str) -> np.ndarray:
    """How far the image lies `across` or `up` from its place in each view. The mean is zero."""
    time = np.linspace(-1, 1, views)
    has_slipped = np.arange(views) >= by.get("slip-at", 0)
    slow = by.get(f"drift-{way}", 0) * time + by.get(f"bend-{way}", 0) * (time**2 - 1 / 3)
    return slow + by.get(f"slip-{way}", 0) * (has_slipped - has_slipped.mean())


def _nearness(geometry: Geometry, source_distance: float | np.ndarray, by: Adjustment) -> float | np.ndarray:
    """One over the source's distance, once the fan is wider by so many degrees to either side."""
    half_width = geometry.detector_shape[1] * geometry.pixel_at_axis / 2
    return 1 / source_distance + np.radians(by.get("fan", 0)) / half_width


def _adjusted_circle(geometry: CircularGeometry, by: Adjustment) -> CircularGeometry:
    shifts = drift(geometry.views, by, "across") + (0 if geometry.shifts is None else geometry.shifts)
    geometry = geometry.replace(
        angles_deg=geometry.angles_deg + angle_errors(geometry.angles_deg, by),
        center=geometry.center + by["center"] if "center" in by else geometry.keywords()["center"],
        shifts=shifts if shifts.any() else None,
    )
    center_row = geometry.center_row + by.get("center-row", 0)
    if not by.get("fan"):
        return geometry.replace(center_row=center_row) if geometry.is_cone else geometry

    nearness = float(_nearness(geometry, geometry.source_to_axis, by))
    if nearness < 0:  # a source behind the object casts the shadows of one before it that goes the other way round
        geometry = geometry.reversed()
    center = float(np.mean(geometry.center)) if geometry.center_given else None
    shape = geometry.detector_shape
    if abs(nearness) * FARTHEST_SOURCE * shape[1] * geometry.pixel_at_axis < 2:
        return ParallelBeam(
            geometry.angles_deg, shape, center=center, pixel_size=geometry.pixel_at_axis, shifts=geometry.shifts
        )
    return ConeBeam(
        geometry.angles_deg,
        shape,
        source_to_axis=1 / abs(nearness),
        source_to_detector=geometry.magnification / abs(nearness),
        center=center,
        center_row=center_row,
        pixel_size=geometry.pixel_size,
        shifts=geometry.shifts,
    )


def adjusted_views(geometry: Geometry, by: Adjustment) -> VectorGeometry:
    """The geometry with these changes, view by view."""
    views = geometry.views
    source, middle, column_step, row_step = geometry.vectors().reshape(-1, 4, 3).swapaxes(0, 1)
    pivot, ahead, foot = Instrument.of(geometry)
    is_cone = geometry.is_cone

    middle = middle - column_step * (by.get("center", 0) + drift(views, by, "across"))[:, None]
    middle = middle - row_step * (by.get("center-row", 0) + drift(views, by, "up"))[:, None]
    if by.get("fan"):  # the source and the detector move together, so that the magnification stays
        distance = _dot(ahead, pivot - source) if is_cone else np.inf
        new_distance = 1 / _nearness(geometry, distance, by)
        new_foot = pivot + (foot - pivot) * new_distance / distance
        source, middle, foot = pivot - ahead * new_distance, middle + new_foot - foot, new_foot
        is_cone = True

    from_the_foot = np.stack([middle - foot, column_step, row_step])
    from_the_foot = _rotated(from_the_foot, _unit(np.cross(column_step, row_step)), by.get("roll", 0))
    from_the_foot = _rotated(from_the_foot, _unit(row_step), by.get("yaw", 0))
    from_the_pivot = np.stack([source - pivot * is_cone, from_the_foot[0] + foot - pivot, *from_the_foot[1:]])
    sideways = _unit(np.cross(ahead, [0, 0, 1]))
    source, middle, column_step, row_step = _rotated(from_the_pivot, sideways, -by.get("tip", 0))

    if by.get("rise"):
        pivot = pivot + by["rise"] * geometry.pixel_at_axis * turns_of(geometry)[:, None] * [0, 0, 1]
    vectors = np.hstack([source + pivot * is_cone, middle + pivot, column_step, row_step])
    vectors = turned_about_z(vectors, np.radians(angle_errors(angles_of(geometry), by)))
    return VectorGeometry(vectors, geometry.detector_shape, beam="cone" if is_cone else "parallel")


def _rotated(vectors: np.ndarray, axes: np.ndarray, degrees: float) -> np.ndarray:
    """Rodrigues's formula, for vectors of (…, view, 3) and a unit axis for each view."""
    angle = np.radians(degrees)
    along = axes * _dot(axes, vectors)
    return along + (vectors - along) * np.cos(angle) + np.cross(axes, vectors) * np.sin(angle)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sum(first * second, axis=-1, keepdims=True)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(_dot(vectors, vectors))
