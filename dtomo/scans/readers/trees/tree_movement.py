"""A sample's translations in each frame.

Files differ in which way their axes point, and in whether the stage that moved lies above or below the one that
turns. So a translation is used only where some frames show that the image follows it.
"""

from typing import NamedTuple

import numpy as np

from dtomo.scans.heights import heights_among
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.trees.tree_fields import Fields
from dtomo.store.units import METERS, length_unit

_NAMES = ("sample/[xyz]_translation", "data_shift_[xy]", "sample_image_shift_[xy]", "acquisition/sample_position_[xyz]")
_STAGE_NAMES = (
    "sample/{0}_translation|acquisition/sample_position_{0}",
    "sample(_motor_stack)?/setup/(sample_)?{0}",
    "sample/(sample_)?{0}",
)
SLIGHT = 0.2  # pixels
SAMPLED_VIEWS = 24
SAMPLED_VALUES = 1 << 24
FEWEST_VIEWS = 8
FOLLOWS = 0.5  # how far from one the ratio of the image's movement to the translation may be, with its doubt
DOWN, ACROSS = 0, 1


class _Translation(NamedTuple):
    path: str
    pixels: np.ndarray  # for each view, about their mean


def set_stage(scan: RawScan, fields: Fields) -> None:
    """Where the sample stood. NeXus calls the height y, and NXtomo's most used writer long called it z."""
    for axis in "yz":
        for path in fields.paths(*(name.format(axis) for name in _STAGE_NAMES)):
            dataset = fields.tree.datasets[path]
            unit = length_unit(dataset.unit)
            if unit is None or not dataset.is_numeric or dataset.size not in (1, fields.count, len(fields.views)):
                continue
            values = fields.of_views(np.ravel(dataset.values()).astype(np.float64))
            if np.isfinite(values).all():
                scan.stage.setdefault(axis, np.broadcast_to(values * METERS[unit], len(fields.views)))


def set_shifts(scan: RawScan, fields: Fields) -> None:
    translations = _translations(scan, fields)
    if not translations:
        return
    views, places = _places_of_image(scan)
    shifts = np.zeros((scan.frames.shape[0], 2))
    for path, pixels in translations:
        followed = _followed(scan, views, places - shifts[views], pixels)
        if followed is None and heights_among(pixels, scan.frames.shape[1]):
            continue  # which the scan tells of as it is opened, unless just one is taken
        if followed is None:
            scan.warn(
                f"By {path} the sample moved by {np.ptp(pixels):.3g} pixels. That is not applied, since the frames do "
                "not show which way. Try --align, or describe the path with a dtomo.VectorGeometry."
            )
            continue
        direction, sign = followed
        shifts[:, direction] += sign * pixels
        along = "rows" if direction == DOWN else "columns"
        scan.notices.append(f"Shifts: over {np.ptp(pixels):.3g} {along}, from {path}, which the frames follow.")
    if shifts.any():
        scan.shifts = shifts


def _translations(scan: RawScan, fields: Fields) -> list[_Translation]:
    """The translations that matter, the largest first."""
    found = []
    for path, values in fields.lists(*_NAMES).items():
        values = fields.of_views(values)
        if not np.isfinite(values).all() or np.ptp(values) == 0:
            continue
        unit = length_unit(fields.tree.datasets[path].unit)
        if unit and scan.unit and scan.pixel_size:
            magnification = (scan.source_to_detector or 1) / (scan.source_to_axis or 1)
            values = values * METERS[unit] / METERS[scan.unit] * magnification / scan.pixel_size
        elif "shift" not in path:  # those are in pixels
            scan.warn(f"{path} changes by {np.ptp(values):.3g}. Without units and a pixel size, it is not applied.")
            continue
        if np.ptp(values) > SLIGHT:
            found.append(_Translation(path, values - values.mean()))
    return sorted(found, key=lambda translation: -np.ptp(translation.pixels))


def _places_of_image(scan: RawScan) -> tuple[np.ndarray, np.ndarray]:
    """Some views, and the row and column of the centre of mass in each."""
    count, rows, columns = scan.frames.shape
    views = np.unique(np.linspace(0, count - 1, SAMPLED_VIEWS).round().astype(int))
    height = min(rows, max(1, SAMPLED_VALUES // (len(views) * columns)))
    band = slice((rows - height) // 2, (rows + height) // 2)
    images = scan.frames.read(views, band)
    with np.errstate(all="ignore"):
        if scan.flats and scan.flats[0].frames.shape[1:] == (rows, columns):
            dark = scan.darks[0].read([0], band) if scan.darks else 0
            images = -np.log((images - dark) / (scan.flats[0].frames.read([0], band) - dark))
        images = np.where(np.isfinite(images), images, 0)
        air = np.median(images[..., [0, -1]], axis=(1, 2), keepdims=True)
        mass = images - air
        total = mass.sum(axis=(1, 2), dtype=np.float64)
        down = mass.sum(axis=2) @ np.arange(height) / total
        across = mass.sum(axis=1) @ np.arange(columns) / total
    return views, np.stack([down, across], axis=1)


def _followed(scan: RawScan, views: np.ndarray, places: np.ndarray, pixels: np.ndarray) -> tuple[int, int] | None:
    """The direction and the sign with which the image follows a translation, if it does.

    Of a sample that stands still, the centre of mass keeps its row, and its column follows a sinusoid.
    """
    if scan.angles is None or len(scan.angles.values) != len(pixels):
        return None
    if len(views) < FEWEST_VIEWS or not np.isfinite(places).all() or not np.isfinite(scan.angles.values).all():
        return None
    angles = scan.angles.values[views]
    if scan.angles.unit == "deg" or (scan.angles.unit is None and np.ptp(angles) > 4 * np.pi):
        angles = np.radians(angles)
    constant = np.ones(len(views))
    steady = {DOWN: np.stack([constant], 1), ACROSS: np.stack([constant, np.cos(angles), np.sin(angles)], 1)}

    misfits = {}
    for direction, paths in steady.items():
        wandering = _off(paths, places[:, direction])
        translation = _off(paths, pixels[views])
        # Of a translation that is nearly such a path itself, too little shows.
        if translation.std() > SLIGHT / 4:
            strength = wandering @ translation / (translation @ translation)
            misfits[direction, int(np.sign(strength))] = abs(abs(strength) - 1) + _doubt(
                wandering, translation, strength
            )
    best = min(misfits, key=misfits.__getitem__, default=None)
    return best if best is not None and misfits[best] < FOLLOWS else None


def _doubt(wandering: np.ndarray, translation: np.ndarray, strength: float) -> float:
    """Twice the standard error of the strength with which one follows the other."""
    rest = wandering - strength * translation
    return float(2 * rest.std() / np.linalg.norm(translation))


def _off(paths: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What no mix of the columns of `paths` explains."""
    return values - paths @ np.linalg.lstsq(paths, values, rcond=None)[0]
