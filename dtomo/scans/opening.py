"""From what a reader found and what the user said to a `Scan`. Each thing that is assumed leaves a notice."""

import os
from dataclasses import replace

import numpy as np

from dtomo.array_types import ArrayInput, Location
from dtomo.blocks.executors import Executor
from dtomo.errors import DtomoError
from dtomo.geometry import Geometry
from dtomo.geometry.adjusting import Adjustment
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.angles import angles_in_degrees, shortest_sweeps, sweeps_of
from dtomo.scans.corrections.alignment import Alignment
from dtomo.scans.corrections.beam_levels import stated_beam
from dtomo.scans.corrections.borders import FilledBorders, has_filled_borders
from dtomo.scans.corrections.flat_field import Logarithm
from dtomo.scans.corrections.outliers import Outliers
from dtomo.scans.corrections.paganin import KEV_METERS, Paganin, filter_length
from dtomo.scans.corrections.registry import CORRECTIONS
from dtomo.scans.corrections.roll import Roll
from dtomo.scans.heights import ANOTHER_HEIGHT, heights_among
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.scan import Scan
from dtomo.scans.scan_geometry import (
    PATH_FLAGS,
    given_geometry,
    row_alignment,
    signs_in_doubt,
    stated_geometry,
    stated_path,
    unit_of_length,
)
from dtomo.scans.scan_sources import read_source
from dtomo.scans.signal import flat_field_of, some_frames
from dtomo.scans.spans import span_of
from dtomo.scans.tilt_axis import turn_upright
from dtomo.store import files
from dtomo.store.units import METERS

WIDEST_FRINGE = 12  # pixels. Paganin's filter holds for fringes of a few.
LONGEST_FILTER = 0.25  # of the frames' longer side, which it then wipes out


def open_scan(
    source: ArrayInput | Location, options: ScanOptions, executor: Executor, *, needs_angles: bool = True
) -> Scan:
    """`options` has been checked, and so holds every option."""
    raw = read_source(source, options)
    if not needs_angles and raw.angles is None:  # a stored matrix stands in for the geometry
        even_steps = np.linspace(0, 180, raw.frames.shape[0], endpoint=False)
        raw.angles = Angles(even_steps, "deg", "none, so even steps")

    geometry_is_given = options["geometry"] is not None
    if geometry_is_given:
        turn_upright(raw, options["tilt_axis"], angles_deg=None)
        geometry = given_geometry(raw, options)
    else:
        angles_deg = angles_in_degrees(raw, options)
        turn_upright(raw, options["tilt_axis"], angles_deg)
        geometry = stated_geometry(raw, options, angles_deg)
    unit = unit_of_length(raw, options)
    filled_borders = _filled_borders(raw, options)
    flat_field = flat_field_of(
        raw, options, has_borders=filled_borders is not None, is_array=not isinstance(source, str | os.PathLike)
    )

    _, height, width = raw.frames.shape
    scan = Scan(
        name=raw.name,
        format=raw.format,
        frames=raw.frames,
        file_geometry=geometry,
        rows=range(height),
        columns=range(width),
        corrections=(flat_field,),
        stated_beam=stated_beam(raw),
        mend=options["mend"],
        unit=unit,
        geometry_is_given=geometry_is_given,
        # In parallel beam the other direction only mirrors the volume.
        direction_is_known=not geometry.is_cone or geometry_is_given or options["direction"] is not None,
        turns_the_other_way=raw.turns_the_other_way and options["angles"] is None,
        other_signs=signs_in_doubt(raw, options),
        center_is_stated=raw.center is not None and not geometry_is_given,
        files=raw.files,
        notes=raw.notices,
        times=raw.times,
        stage=raw.stage,
    )
    scan = scan.with_corrections(
        None if flat_field.signal == "line-integrals" else Logarithm(),
        _paganin(scan, options, raw),
        Outliers(flat_field.signal != "line-integrals") if options["remove_outliers"] else None,
        filled_borders,
        row_alignment(raw, options),
        _roll(raw, options, geometry),
        *(kind.asked_for(options) for kind in CORRECTIONS),
    )
    if options["views"] is not None:
        scan = scan.with_views(span_of("--views", options["views"], scan.shape[0], takes_a_step=True))
    if path := stated_path(raw, options, scan.file_geometry):
        return _cropped_and_binned(_along(path, scan), options)
    if heights := _heights_of(scan):
        scan.notes.append(
            f"Warning: The file holds scans at {len(heights)} heights, and only slices that all of them see are right. "
            f"Take one height with {' or '.join(map(scan.flag_for, heights[:2]))}, and join the volumes with "
            "dtomo stitch."
        )
        return _cropped_and_binned(scan, options)
    if options["views"] is None:
        _tell_of_the_sweeps(scan)
    return _cropped_and_binned(_at_its_own_height(scan), options)


def _along(path: Adjustment, scan: Scan) -> Scan:
    """The scan as a helix, or with a tipped axis. Makers differ in the signs of both, so the checks try the others."""
    other_signs = {origin: {name: -2 * path[name]} for name, origin in PATH_FLAGS.items() if name in path}
    return replace(scan.adjusted(path), path=path, other_signs={**scan.other_signs, **other_signs})


def _filled_borders(raw: RawScan, options: ScanOptions) -> FilledBorders | None:
    """Programs that align a tilt series leave one value where they have moved a frame away from."""
    is_paid_for = options["signal"] is not None and any(map(files.is_url, raw.files))  # and no frame is needed yet
    if not raw.is_tilt_series or is_paid_for or not has_filled_borders(some_frames(raw.frames)):
        return None
    if options["mend"] is False:
        raw.warn("The frames' borders hold one value, which is taken as measured. --mend continues the frames there.")
        return None
    raw.notices.append(
        "The frames' borders hold one value, as after an alignment, so the frames are continued there. "
        "--no-mend turns that off."
    )
    return FilledBorders()


def _roll(raw: RawScan, options: ScanOptions, geometry: Geometry) -> Roll | None:
    if options["roll"] is not None:
        return Roll.of(options["roll"], geometry, is_given=True)
    if raw.roll_deg and options["geometry"] is None:  # a geometry says itself how the detector stands
        return Roll.of(raw.roll_deg, geometry)
    return None


def _heights_of(scan: Scan) -> list[range]:
    """The views at each height, if there are several."""
    _, rows, _ = scan.frames.shape
    if alignment := scan.correction(Alignment):
        return heights_among(alignment.shifts[:, 0], rows)
    if scan.geometry_is_given or scan.unit is None:
        return []
    row_meters = scan.file_geometry.pixel_at_axis * METERS[scan.unit]
    return max((heights_among(meters / row_meters, rows) for meters in scan.stage.values()), key=len, default=[])


def _at_its_own_height(scan: Scan) -> Scan:
    """The stated shifts are about the mean of all views, and those that were chosen may lie far from it."""
    alignment = scan.correction(Alignment)
    if alignment is None:
        return scan
    _, height, _ = scan.frames.shape
    rise = alignment.shifts[:, 0]
    if np.ptp(rise) > height / 4:
        scan.notes.append(
            "Warning: The sample rises far, as in a helix, and only slices that all views see are right. "
            "Take a part with --views, or give --pitch."
        )
    if scan.views is None or abs(rise.mean()) < ANOTHER_HEIGHT * height:
        return scan
    scan.notes.append(f"These views lie {rise.mean():+.3g} rows from the mean of all, and the volume lies with them.")
    return scan.with_corrections(Alignment(alignment.shifts - [rise.mean(), 0]))


def _tell_of_the_sweeps(scan: Scan) -> None:
    geometry = scan.file_geometry
    if geometry.angles_deg is None:
        return
    sweeps = shortest_sweeps(geometry)
    is_one_turn = len(sweeps) == 2 and len(sweeps_of(geometry.angles_deg)) == 1
    if len(sweeps) > 1 and not is_one_turn:
        scan.notes.append(
            f"The angles go round in {len(sweeps)} sweeps. {scan.flag_for(sweeps[0])} takes the first, "
            "and --series auto makes a time step of each."
        )


def _paganin(scan: Scan, options: ScanOptions, raw: RawScan) -> Paganin | None:
    ratio = options["paganin"]
    energy = options["energy"]
    distance = options["propagation_distance"]
    if ratio is None and energy is None and distance is None:
        return None
    if ratio is None or energy is None or distance is None or scan.unit is None:
        raise DtomoError(
            "Paganin's filter needs --paganin (δ/β), --energy (keV), --propagation-distance (m), and a pixel size "
            "with its unit, from the file or from --pixel-size and --unit."
        )
    if scan.signal == "line-integrals":
        raise DtomoError("Paganin's filter works on counts or transmission, and the values are line integrals.")
    geometry = scan.file_geometry
    pixel_meters = geometry.pixel_size * METERS[scan.unit] / geometry.magnification
    length = filter_length(ratio, energy, distance, geometry.magnification) / pixel_meters
    fringe = np.sqrt(KEV_METERS / energy * distance / geometry.magnification) / pixel_meters
    if fringe > WIDEST_FRINGE or length > LONGEST_FILTER * max(geometry.detector_shape):
        raw.warn(
            f"At a distance of {distance:g} meters the fringes would be {fringe:.3g} pixels wide, and Paganin's filter "
            f"blurs over {length:.3g} pixels. If the distance is in millimeters, give --propagation-distance "
            f"{distance / 1000:g}. Otherwise check --energy, --paganin and the pixel size."
        )
    return Paganin(length)


def _cropped_and_binned(scan: Scan, options: ScanOptions) -> Scan:
    _, height, width = scan.frames.shape
    rows = span_of("--rows", options["rows"], height)
    columns = span_of("--columns", options["columns"], width)
    column_factor = options["bin"]
    if column_factor > len(columns):
        raise DtomoError(f"--bin is {column_factor}, but there are only {len(columns)} columns.")
    row_factor = min(column_factor, len(rows))  # so that a single sinogram can be binned too
    return replace(
        scan,
        rows=_whole_bins(rows, row_factor),
        columns=_whole_bins(columns, column_factor),
        binning=(row_factor, column_factor),
    )


def _whole_bins(span: range, factor: int) -> range:
    """The `span` without what does not fill a last bin."""
    return span[: len(span) - len(span) % factor]
