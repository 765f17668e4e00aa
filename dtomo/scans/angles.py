"""The angle of each view, in degrees, from a list, a range or a file."""

import os
import re
from dataclasses import replace

import numpy as np

from dtomo.array_types import ArrayInput, Location
from dtomo.errors import DtomoError
from dtomo.geometry import Geometry
from dtomo.geometry.coverage import is_offset_axis
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.headers.angle_files import read_angles
from dtomo.scans.scan_geometry import unread_headers_of
from dtomo.scans.spans import span_of
from dtomo.store import files

# Both with a margin.
ONE_TURN_IN_RADIANS = 6.6
TWO_TURNS_IN_RADIANS = 13.0
UNEVEN_STEP = 0.3  # a step's difference from the usual one, as a share of that
JUMP = 10  # usual steps
WIDEST_STEP = 25  # degrees, in a sweep
SHORTEST_SWEEP = 8  # views

_NUMBER = r"[+-]?[\d.]+(?:e[+-]?\d+)?"
_RANGE = re.compile(rf"\s*{_NUMBER}\s*:\s*{_NUMBER}\s*", re.IGNORECASE)


def angles_in_degrees(raw: RawScan, options: ScanOptions) -> np.ndarray:
    """One for each of the frames. The scan gets a notice on where they come from."""
    views = raw.frames.shape[0]
    angles = _listed_angles(raw, options)
    if options["angle_rows"] is not None:
        rows = span_of("--angle-rows", options["angle_rows"], len(angles.values))
        if len(rows) != views and not raw.gap:
            raise DtomoError(f"--angle-rows picks {len(rows)} angles but {raw.name} has {views} images.")
        angles = replace(angles, values=angles.values[rows.start : rows.stop])
    # A range always has the right length, but would put each image after the gap at a wrong angle.
    if raw.gap and (_is_range(options["angles"]) or len(angles.values) != views):
        raise DtomoError(f"{raw.gap} Put it back, or list one angle for each of the {views} images that are there.")
    _check_count(angles, views, raw.name)
    _check_values(angles)

    degrees = _as_degrees(angles, options["angle_unit"], raw.notices)
    if raw.gap:
        raw.notices.append(f"Warning: {raw.gap}")
    return degrees


def listed_count(raw: RawScan, options: ScanOptions) -> int | None:
    """How many views the angles speak of, if they tell. A range fits any number."""
    given = options["angles"]
    if _is_range(given) or (given is None and raw.angle_file is None and raw.angles is None):
        return None
    values = _listed_angles(raw, options).values
    stands_still_at_an_end = len(values) > 1 and (values[0] == values[1] or values[-2] == values[-1])
    if stands_still_at_an_end:  # as for flats and darks, so the list is longer than the scan
        return None
    return len(values)


def shortest_sweeps(geometry: Geometry) -> list[range]:
    """The stretches of views that each make a volume. Half a turn of parallel rays does, unless the axis is offset."""
    assert geometry.angles_deg is not None
    needs_whole_turns = geometry.is_cone or is_offset_axis(geometry)
    return sweeps_of(geometry.angles_deg, 360 if needs_whole_turns else 180)


def sweeps_of(angles_deg: np.ndarray, turn: float = 360) -> list[range]:
    """The stretches of views that each go once over the same angles. A scan that does not repeat itself has one."""
    sweeps = []
    start = 0
    direction = 0.0
    steps = (np.diff(angles_deg) + 180) % 360 - 180  # as an encoder that wraps around means them
    usual_step = float(np.median(abs(steps))) if len(steps) else 0.0
    turned = 0.0
    for view, step in enumerate(steps.tolist(), 1):
        if abs(step) < usual_step / 2:  # several frames at one angle
            turned += step * direction
            continue
        direction = direction or np.sign(step)
        turned += step * direction
        jumps = step * direction < 0 or abs(step) > max(JUMP * usual_step, 90)
        if jumps or turned > turn - usual_step / 2:
            sweeps.append(range(start, view))
            start = view
            direction = 0.0
            turned = 0.0
    sweeps.append(range(start, len(angles_deg)))

    # A few views at the end are a check on the first, and not another sweep.
    longest = max(map(len, sweeps))
    whole = [sweep for sweep in sweeps if len(sweep) >= max(SHORTEST_SWEEP, longest / 2)]
    reach = min(np.ptp(angles_deg), 180)
    whole = [sweep for sweep in whole if np.ptp(angles_deg[sweep.start : sweep.stop]) > 0.7 * reach]
    if len(whole) < 2 or usual_step > WIDEST_STEP or sum(map(len, whole)) < 0.7 * len(angles_deg):
        return [range(len(angles_deg))]
    return whole


def _is_range(angles: ArrayInput | Location | None) -> bool:
    return isinstance(angles, str) and bool(_RANGE.fullmatch(angles))


def _listed_angles(raw: RawScan, options: ScanOptions) -> Angles:
    """The angles that are given, or else those of a file beside the images, or else the scan's own."""
    views = raw.frames.shape[0]
    given = options["angles"]
    if options["endpoint"] and not _is_range(given):
        raise DtomoError("--endpoint goes with --angles START:STOP.")
    if given is not None and options["angles_path"]:
        raise DtomoError("Give --angles or --angles-path, not both.")
    if given is None:
        given = raw.angle_file

    if isinstance(given, str | os.PathLike) and not _is_range(given):
        return read_angles(files.absolute(given), options["angle_column"])
    if options["angle_column"] is not None:
        raise DtomoError("--angle-column picks a column of a text file, and the angles do not come from one.")
    if given is not None:
        return _range_or_numbers(given, views, options["endpoint"])
    if raw.angles is None:
        raise DtomoError(
            f"Found no angles for the {views} images of {raw.name}. Give a file with --angles, or a range, as in "
            "--angles 0:180 (add --endpoint if the last image is at 180). "
            f"{unread_headers_of(raw)}".strip()
        )
    return raw.angles


def _range_or_numbers(given: ArrayInput | Location, views: int, endpoint: bool) -> Angles:
    try:
        if isinstance(given, str):
            start, stop = map(float, given.split(":"))
            return Angles(np.linspace(start, stop, views, endpoint=endpoint), None, f"--angles {given}")
        return Angles(np.array(given, np.float64).ravel(), None, "angles")
    except (TypeError, ValueError) as error:
        raise DtomoError(f"angles must be numbers, START:STOP or a file: {error}.") from error


def _check_count(angles: Angles, views: int, images: str) -> None:
    count = len(angles.values)
    if count == views:
        return
    remedy = "Give one angle for each image with --angles."
    if count > views:
        first = _likely_first(angles.values, views)
        remedy = f"Pick the matching ones, as in --angle-rows {first}:{first + views}."
    raise DtomoError(f"{angles.origin} has {count} angles but {images} has {views} images. {remedy}")


def _likely_first(values: np.ndarray, views: int) -> int:
    """Flats and darks are taken standing still, so the views are the stretch that moves most, and most evenly."""
    spare = len(values) - views
    steps = np.nan_to_num(np.diff(values))
    usual_step = np.median(steps)
    is_uneven = abs(steps - usual_step) > UNEVEN_STEP * abs(usual_step)
    uneven_so_far = np.concatenate([[0], np.cumsum(is_uneven)])
    faults = uneven_so_far[views - 1 :] - uneven_so_far[: spare + 1]  # for each possible first angle
    best = np.flatnonzero(faults == faults.min())
    nearest_the_middle = np.argmin(abs(best - spare // 2))
    return int(best[nearest_the_middle])


def _check_values(angles: Angles) -> None:
    values = angles.values
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        kind = "NaN" if np.isnan(values[bad[0]]) else "infinite"
        raise DtomoError(f"Angle {bad[0]} of {angles.origin} is {kind}. Correct it, or give the angles with --angles.")
    if len(values) > 1 and np.ptp(values) == 0:
        raise DtomoError(
            f"All {len(values)} angles of {angles.origin} are {values[0]:g}. Give the real ones with --angles."
        )


def _as_degrees(angles: Angles, given_unit: str | None, notices: list[str]) -> np.ndarray:
    """Adds to `notices` how the unit was chosen."""
    span = float(np.ptp(angles.values))
    if given_unit:
        unit = given_unit
        reason = "as given"
    elif angles.unit is not None:
        unit = angles.unit
        reason = "as the file says"
    else:
        unit = _unit_from_span(span, angles.origin)
        reason = f"since they span {span:.4g}"

    word = "degrees" if unit == "deg" else "radians"
    notices.append(f"Angles: {angles.origin}, taken as {word} {reason}.")
    could_be_radians = len(angles.values) > 1 and span <= ONE_TURN_IN_RADIANS
    if given_unit is None and angles.unit == "deg" and could_be_radians:
        notices.append(f"Warning: The angles span only {span:.3g}°. If they are radians, say --angle-unit rad.")
    return angles.values if unit == "deg" else np.degrees(angles.values)


def _unit_from_span(span: float, origin: str) -> str:
    if ONE_TURN_IN_RADIANS < span < TWO_TURNS_IN_RADIANS:
        raise DtomoError(
            f"The angles of {origin} span {span:.3g}, which could be degrees or radians. "
            "Say which with --angle-unit deg or --angle-unit rad."
        )
    return "rad" if 0 < span <= ONE_TURN_IN_RADIANS else "deg"
