"""A scan's geometry and its unit of length, from the file and the options."""

import numpy as np

from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam, Geometry, ParallelBeam
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.raw import RawScan
from dtomo.store.units import length_unit

# These describe a geometry, and so cannot go with one that is given whole.
_GEOMETRY_OPTIONS = (
    "angles",
    "angles_path",
    "angle_unit",
    "angle_rows",
    "angle_column",
    "pixel_size",
    "direction",
    "source_to_axis",
    "source_to_detector",
    "center_row",
)


def circular_geometry(raw: RawScan, options: ScanOptions, angles_deg: np.ndarray) -> Geometry:
    """A cone beam if anything speaks of one, and else a parallel beam."""
    pixel_size = _given_or_found(options["pixel_size"], raw.pixel_size)
    source_to_axis = _given_or_found(options["source_to_axis"], raw.source_to_axis)
    source_to_detector = _given_or_found(options["source_to_detector"], raw.source_to_detector)
    center_row = options["center_row"]
    detector_shape = raw.frames.shape[1:]
    if options["direction"] == "reversed":
        angles_deg = -angles_deg
    lengths_are_in_pixels = pixel_size is None
    if pixel_size is None:
        pixel_size = 1.0

    if source_to_axis is None and source_to_detector is None and center_row is None:
        return ParallelBeam(angles_deg, detector_shape, pixel_size=pixel_size)
    if source_to_axis is None or source_to_detector is None:
        distances = {"--source-to-axis": source_to_axis, "--source-to-detector": source_to_detector}
        missing = [flag for flag, distance in distances.items() if distance is None]
        raise DtomoError(f"A cone beam needs {' and '.join(missing)} too.")
    if lengths_are_in_pixels:
        raw.notes.append("No pixel size was given, so the distances are taken to be in pixels.")
    return ConeBeam(
        angles_deg,
        detector_shape,
        source_to_axis=source_to_axis,
        source_to_detector=source_to_detector,
        center_row=center_row,
        pixel_size=pixel_size,
    )


def _given_or_found(given: float | None, found: float | None) -> float | None:
    return found if given is None else given


def given_geometry(raw: RawScan, options: ScanOptions) -> Geometry:
    """The option `geometry`, once it is known to fit the frames."""
    geometry = options["geometry"]
    if not isinstance(geometry, Geometry):
        raise DtomoError(
            f"geometry must be a ParallelBeam, ConeBeam or VectorGeometry, not a {type(geometry).__name__}."
        )
    for name in _GEOMETRY_OPTIONS:
        if options.get(name) is not None:
            raise DtomoError(f"Give geometry or {name}, not both.")
    if raw.gap:
        raw.notes.append(f"Warning: {raw.gap}")

    views = raw.frames.shape[0]
    if geometry.views != views:
        what = "angles" if isinstance(geometry, CircularGeometry) else "vectors"
        message = f"The geometry has {geometry.views} {what} but {raw.name} has {views} views."
        if raw.gap:
            message += f" {raw.gap}"
        raise DtomoError(message)
    image_shape = raw.frames.shape[1:]
    if geometry.detector_shape != image_shape:
        raise DtomoError(
            f"The geometry's detector is {geometry.detector_shape} but the images of {raw.name} are {image_shape}."
        )
    return geometry


def unit_of_length(raw: RawScan, options: ScanOptions) -> str | None:
    """The file's unit holds only for the file's own pixel size."""
    uses_pixel_of_file = options["pixel_size"] is None and options["geometry"] is None
    unit_of_file = raw.unit if uses_pixel_of_file else None
    spelling = options["unit"]
    if spelling is None:
        return unit_of_file
    unit = length_unit(spelling)
    if unit is None:
        raise DtomoError(f"Unknown unit {spelling!r}. The choices are: A, nm, um, mm, cm, m.")
    if unit_of_file not in (None, unit):
        raise DtomoError(f"The file gives its pixel size in {raw.unit}s. To use another unit, give --pixel-size too.")
    return unit
