"""What a tree of datasets says about its values: the levels of flat and dark, and how much light each frame got."""

from posixpath import dirname

import numpy as np

from dtomo.scans.frames import Frames
from dtomo.scans.raw import PlacedFlats, RawScan, ReferenceKind, positive_or_none
from dtomo.scans.readers.trees.tree_fields import Fields

_LEVEL_NAMES: dict[ReferenceKind, tuple[str, ...]] = {
    "flats": ("flat_field_value", "data_white"),
    "darks": ("dark_field_value", "data_dark"),
}
# Attributes by which a reader is asked to convert the stored values, with the numbers at which they change nothing.
_CONVERSIONS = {"scale_factor": 1, "scaling_factor": 1, "add_offset": 0, "offset": 0}


def set_level(scan: RawScan, fields: Fields, kind: ReferenceKind) -> None:
    """Where no flats or darks were taken, APS's tomoscan leaves one frame of zeros, and states their level."""
    series = scan.references(kind)
    is_placeholder = len(series) == 1 and series[0].shape[0] == 1 and _is_zero(series[0])
    if series and not is_placeholder:
        return
    level = fields.positive(*_LEVEL_NAMES[kind])
    if level is not None:
        image = np.broadcast_to(np.float32(level.value), scan.frames.shape[1:])
        scan.set_references(kind, [Frames.of(image, level.path, image_is="frame")])
        scan.notices.append(f"{kind.capitalize()}: one level, {level}.")
    elif is_placeholder and kind == "flats":
        scan.flats = []
        scan.notices.append("Flats: the file's one flat is all zeros, and is not used.")


def _is_zero(frames: Frames) -> bool:
    middle = frames.shape[1] // 2
    return not frames.read([0], slice(middle, middle + 1)).any() and not frames.read([0]).any()


def place_flats(scan: RawScan, fields: Fields) -> None:
    """Data Exchange gives the angles of its flats, and tomoscan says whether it took them at both ends."""
    if len(scan.flats) != 1 or scan.flats[0].frames.chosen is not None:
        return
    flats = scan.flats[0].frames
    count = flats.shape[0]
    views = scan.frames.shape[0]
    places: np.ndarray = np.zeros(count)
    origin = "flat_field_mode"
    if fields.text("flat_field_mode") == "both" and count % 2 == 0:
        places = np.repeat([-0.5, views - 0.5], count // 2)
    for path in fields.paths("theta_white"):
        dataset = fields.tree.datasets[path]
        if (
            scan.angles is not None
            and len(scan.angles.values) == views
            and dataset.is_numeric
            and dataset.size == count
        ):
            angles = scan.angles.values
            if np.isfinite(dataset.values()).all() and (np.diff(angles) > 0).all():
                places = np.searchsorted(angles, np.ravel(dataset.values())) - 0.5
                origin = path
    if np.ptp(places) > 0:
        scan.flats = [PlacedFlats(float(place), flats.take(places == place)) for place in np.unique(places)]
        scan.notices.append(f"Flats: taken at {len(scan.flats)} times during the scan, by {origin}.")


def set_light(scan: RawScan, fields: Fields) -> None:
    """The exposures, and the readings of a monitor of the beam."""
    own_group = dirname(fields.data).rpartition("/")[2]
    of_the_detector = [f"({own_group}|detector)/{name}" for name in ("count_time", "exposure_time")]
    for path, times in fields.lists(*of_the_detector, "acquisition/image_exposure_time").items():
        scan.exposures = positive_or_none(fields.of_views(times))
        scan.flat_exposure = _mean_over(times, scan, "flats", fields)
        if scan.exposures is not None:
            scan.notices.append(f"Exposures: {path}.")
            break
    exposure = fields.positive(*of_the_detector)
    of_flats = fields.positive("flat_exposure_time")
    if scan.exposures is None and exposure and of_flats and fields.text("different_flat_exposure") not in ("same", "0"):
        scan.exposures = np.full(len(fields.views), exposure.value)
        scan.flat_exposure = of_flats.value
        scan.notices.append(f"Exposures: {exposure}, and {of_flats}.")

    for path, readings in fields.lists("control/data", "monitor/data", "source/current").items():
        scan.monitor = positive_or_none(fields.of_views(readings))
        scan.flat_monitor = _mean_over(readings, scan, "flats", fields)
        if scan.monitor is not None:
            scan.notices.append(f"Monitor: {path}.")
            break


def _mean_over(values: np.ndarray, scan: RawScan, kind: ReferenceKind, fields: Fields) -> float | None:
    """The mean over the flats or the darks, if those lie among the frames."""
    numbers = [frames.numbers for frames in scan.references(kind) if frames.source is scan.frames.source]
    if not numbers or len(values) != fields.count:
        return None
    own = positive_or_none(values[np.concatenate(numbers)])
    return None if own is None else float(own.mean())


def name_the_rest(scan: RawScan, fields: Fields) -> None:
    attributes = fields.tree.datasets[fields.data].attributes
    for name, neutral in _CONVERSIONS.items():
        value = np.ravel(attributes.get(name, neutral))
        if value.dtype.kind in "iuf" and value.size == 1 and value[0] != neutral:
            scan.warn(f"The values are used as stored, although {fields.data} has {name} = {value[0]:g}.")
    for path in fields.paths("detector/pixel_mask")[:1]:
        scan.notices.append(f"{path} is not used: pixels that do not respond are found from the frames.")
