"""A scan's geometry and its unit of length, from the file and the options."""

from posixpath import basename

import numpy as np

from dtomo.errors import DtomoError
from dtomo.geometry import ConeBeam, Geometry, ParallelBeam
from dtomo.geometry.adjusting import turns_of
from dtomo.geometry.vectors import with_tilted_axis
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.corrections.alignment import Alignment
from dtomo.scans.frames import Frames
from dtomo.scans.raw import RawScan
from dtomo.store.units import METERS, length_unit

SLIGHT_SHIFT = 0.25  # pixels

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
    "pitch",
    "laminography",
)
PATH_FLAGS = {"rise": "--pitch", "tip": "--laminography"}  # by the adjustment that each makes


def stated_geometry(raw: RawScan, options: ScanOptions, angles_deg: np.ndarray) -> Geometry:
    """A cone beam if anything speaks of one, and else a parallel beam. The options come before what the file states."""
    pixel_size = _given_or_found(options["pixel_size"], raw.pixel_size)
    source_to_axis = _given_or_found(options["source_to_axis"], _in_given_unit(raw.source_to_axis, raw, options))
    source_to_detector = _given_or_found(
        options["source_to_detector"], _in_given_unit(raw.source_to_detector, raw, options)
    )
    is_parallel = source_to_axis is None and source_to_detector is None and options["center_row"] is None
    if options["direction"] == "reversed":
        angles_deg = -angles_deg
    angles_deg = _undo_flips(raw, angles_deg, is_parallel)
    _name_unread_headers(raw, is_parallel)
    detector_shape = raw.frames.shape[1:]
    shifts = raw.shifts[:, 1] if raw.shifts is not None and raw.shifts[:, 1].any() else None
    lengths_are_in_pixels = pixel_size is None
    if pixel_size is None:
        pixel_size = 1.0
    pixel_height = raw.pixel_height if options["pixel_size"] is None else None

    if is_parallel:
        return ParallelBeam(
            angles_deg,
            detector_shape,
            center=raw.center,
            pixel_size=pixel_size,
            pixel_height=pixel_height,
            shifts=shifts,
        )
    if source_to_axis is None or source_to_detector is None:
        distances = {"--source-to-axis": source_to_axis, "--source-to-detector": source_to_detector}
        missing = [flag for flag, distance in distances.items() if distance is None]
        raise DtomoError(f"A cone beam needs {' and '.join(missing)} too.")
    if lengths_are_in_pixels:
        raw.notices.append("No pixel size was given, so the distances are taken to be in pixels.")
    if pixel_height is not None:
        raw.warn(f"The pixels are {pixel_height:g} high, but a cone's are taken as square. See dtomo.VectorGeometry.")
    cone = ConeBeam(
        angles_deg,
        detector_shape,
        source_to_axis=source_to_axis,
        source_to_detector=source_to_detector,
        center=raw.center,
        center_row=_given_or_found(options["center_row"], raw.center_row),
        pixel_size=pixel_size,
        shifts=shifts,
    )
    return _with_tilt(cone, raw, options)


def _in_given_unit(distance: float | None, raw: RawScan, options: ScanOptions) -> float | None:
    """A file's distance, in the unit of a pixel size that is given."""
    unit = length_unit(options["unit"])
    if distance is None or options["pixel_size"] is None or unit is None or raw.unit is None:
        return distance
    return distance * (METERS[raw.unit] / METERS[unit])


def _undo_flips(raw: RawScan, angles_deg: np.ndarray, is_parallel: bool) -> np.ndarray:
    """Undo the flips that the file states, and return the angles that go with that.

    A mirrored parallel view is the opposite view, so there the columns keep their numbers.
    """
    signs = [1, 1]
    if raw.is_upside_down:
        raw.change_images(Frames.upside_down)
        signs[0] = -1
    if raw.is_mirrored and not is_parallel:
        raw.change_images(Frames.mirrored)
        signs[1] = -1
    if raw.shifts is not None:
        raw.shifts = raw.shifts * signs
    if raw.is_mirrored and is_parallel:
        raw.notices.append("For that, 180° is added to the angles.")
        return angles_deg + 180
    return angles_deg


def _name_unread_headers(raw: RawScan, is_parallel: bool) -> None:
    of_a_cone = [basename(header.location) for header in raw.unread_headers if header.speaks_of_a_source]
    if of_a_cone and is_parallel:
        raw.warn(
            f"The rays are taken as parallel, but {' and '.join(of_a_cone)} beside the images, which is not read, "
            "speaks of a source's distance. For a cone, give --source-to-axis, --source-to-detector and --pixel-size."
        )
    elif raw.unread_headers:
        raw.notices.append(unread_headers_of(raw))


def unread_headers_of(raw: RawScan) -> str:
    """A sentence that names the headers that were not read, or nothing if there are none."""
    if not raw.unread_headers:
        return ""
    names = ", ".join(basename(header.location) for header in raw.unread_headers)
    sentence = f"Beside the images, but not read: {names}."
    if any(header.speaks_of_a_source for header in raw.unread_headers):
        sentence += " If the scan is a cone's, it needs --source-to-axis, --source-to-detector and --pixel-size."
    return sentence


def _with_tilt(cone: ConeBeam, raw: RawScan, options: ScanOptions) -> Geometry:
    """An axis that is tilted towards the source needs vectors, which then hold its roll too."""
    rim_shift = cone.detector_shape[1] / 2 * abs(np.sin(np.radians(raw.tilt_deg)))  # in rows
    if rim_shift < SLIGHT_SHIFT:
        if raw.tilt_deg:
            raw.notices.append(f"That tilt moves no point by more than {rim_shift:.1g} pixels, and is left out.")
        return cone
    if options["roll"] is not None:
        raise DtomoError(
            f"--roll cannot go with an axis that is tilted towards the source, as that of {raw.name} does."
        )
    roll_deg = raw.roll_deg or 0.0
    raw.roll_deg = raw.center = None
    raw.other_signs["the axis's tilt"] = {"tip": 2 * raw.tilt_deg}
    if roll_deg:
        raw.other_signs["the axis's roll"] = {"roll": -2 * roll_deg}
    raw.notices.append("So the scan is a VectorGeometry, whose axis is taken as stated, and is not searched for.")
    return with_tilted_axis(cone, raw.tilt_deg, roll_deg)


def stated_path(raw: RawScan, options: ScanOptions, geometry: Geometry) -> dict[str, float]:
    """The adjustment that makes a helix or laminography of a circular scan. It is empty for any other."""
    pitch = options["pitch"]
    if pitch is None and raw.leaves_the_circle and options["geometry"] is None:
        if raw.rise is None:
            advice = f"{raw.leaves_the_circle} If it is a helix, give its rise in one turn with --pitch."
            if options["angles"] is None:
                raise DtomoError(advice)
            raw.warn(f"The scan is taken as a circle. {advice}")
            return {}
        pitch = _in_given_unit(raw.rise, raw, options)
        assert pitch is not None
        pitch *= (geometry.views - 1) / np.ptp(turns_of(geometry))
        raw.notices.append(f"{raw.leaves_the_circle} So the scan is a helix, with --pitch {pitch:.6g}.")
    if pitch and options["laminography"]:
        raise DtomoError("Give --pitch or --laminography, not both. A dtomo.VectorGeometry describes any path.")
    if pitch and row_alignment(raw, options):
        raise DtomoError(f"{raw.name} states a shift for each view, which --pitch would count twice.")
    path = {"rise": (pitch or 0) / geometry.pixel_at_axis, "tip": options["laminography"] or 0}
    return {name: value for name, value in path.items() if value}


def signs_in_doubt(raw: RawScan, options: ScanOptions) -> dict[str, dict[str, float]]:
    """Those of the header's settings that no option has taken the place of."""
    if options["geometry"] is not None or options["adjust"]:
        return {}
    overruled = {"center-row"} if options["center_row"] is not None else set()
    return {origin: change for origin, change in raw.other_signs.items() if overruled.isdisjoint(change)}


def row_alignment(raw: RawScan, options: ScanOptions) -> Alignment | None:
    """The geometry holds each view's shift along its rows. That across them is undone by moving the frame."""
    if raw.shifts is None or options["geometry"] is not None or not raw.shifts[:, 0].any():
        return None
    return Alignment(raw.shifts * [1, 0])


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
        raw.warn(raw.gap)
    if raw.is_mirrored or raw.is_upside_down or raw.shifts is not None or raw.tilt_axis_deg is not None:
        raw.warn("A geometry is given, so the frames are used as stored, without the turns and shifts that are stated.")

    views = raw.frames.shape[0]
    if geometry.views != views:
        what = "angles" if geometry.circular else "vectors"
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
    """The file's unit holds only for the file's own lengths."""
    uses_pixel_of_file = options["pixel_size"] is None and options["geometry"] is None
    uses_distances_of_file = raw.source_to_axis is not None and options["source_to_axis"] is None
    unit_of_file = raw.unit if uses_pixel_of_file else None
    spelling = options["unit"]
    if spelling is None and options["geometry"] is not None:
        return options["geometry"].unit
    if spelling is None:
        return raw.unit if uses_distances_of_file else unit_of_file
    unit = length_unit(spelling)
    if unit is None:
        raise DtomoError(f"Unknown unit {spelling!r}. The choices are: A, nm, um, mm, cm, m.")
    if unit_of_file not in (None, unit):
        raise DtomoError(f"The file gives its pixel size in {raw.unit}s. To use another unit, give --pixel-size too.")
    return unit
