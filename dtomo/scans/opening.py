"""From what a reader found and what the user said to a `Scan`. Each thing that is assumed leaves a note."""

import os
from dataclasses import replace

import numpy as np

from dtomo.array_types import ArrayInput, Location
from dtomo.blocks.executors import Executor
from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.angles import angles_in_degrees, sweeps_of
from dtomo.scans.calibration import calibration_of
from dtomo.scans.corrections.paganin import filter_length
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.scan import Scan
from dtomo.scans.scan_geometry import given_geometry, row_alignment, stated_geometry, unit_of_length
from dtomo.scans.scan_sources import read_source
from dtomo.scans.spans import span_of
from dtomo.scans.stated_beam import stated_beam
from dtomo.scans.tilt_axis import turn_upright
from dtomo.scans.view_choice import with_views
from dtomo.store.units import METERS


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
    calibration = calibration_of(raw, options, is_array=not isinstance(source, str | os.PathLike))

    _, height, width = raw.frames.shape
    scan = Scan(
        name=raw.name,
        format=raw.format,
        frames=raw.frames,
        file_geometry=geometry,
        signal=calibration.signal,
        rows=range(height),
        columns=range(width),
        flats=calibration.flats,
        darks=calibration.darks,
        open_beam=calibration.open_beam,
        offset=calibration.offset,
        remove_outliers=bool(options["remove_outliers"]),
        stated_beam=stated_beam(raw),
        mend=options["mend"],
        is_prepared=calibration.is_prepared,
        roll=options["roll"],
        lean_deg=_lean_deg(raw, options),
        unit=unit,
        geometry_is_given=geometry_is_given,
        # In parallel beam the other direction only mirrors the volume.
        direction_is_known=not geometry.is_cone or geometry_is_given or options["direction"] is not None,
        files=raw.files,
        notes=raw.notes,
        center_is_stated=raw.center is not None and not geometry_is_given,
        alignment=row_alignment(raw, options),
    )
    if options["views"] is None:
        _note_the_sweeps(scan)
    else:
        scan = with_views(scan, span_of("--views", options["views"], scan.shape[0], takes_a_step=True))
    scan = replace(scan, remove_rings=bool(options["remove_rings"]), paganin_pixels=_paganin_pixels(scan, options))
    return _cropped_and_binned(scan, options)


def _lean_deg(raw: RawScan, options: ScanOptions) -> float:
    if options["roll"] is not None:
        return options["roll"]
    if options["geometry"] is not None:  # which says itself how the detector stands
        return 0.0
    return raw.roll_deg or 0.0


def _note_the_sweeps(scan: Scan) -> None:
    if not isinstance(scan.file_geometry, CircularGeometry):
        return
    sweeps = sweeps_of(scan.file_geometry.angles_deg)
    if len(sweeps) > 1:
        scan.notes.append(f"The angles go round in {len(sweeps)} sweeps. {scan.flag_for(sweeps[0])} takes the first.")


def _paganin_pixels(scan: Scan, options: ScanOptions) -> float:
    """The length of Paganin's filter in pixels, or zero if it is not asked for."""
    ratio = options["paganin"]
    energy = options["energy"]
    distance = options["propagation_distance"]
    if ratio is None and energy is None and distance is None:
        return 0.0
    if ratio is None or energy is None or distance is None or scan.unit is None:
        raise DtomoError(
            "Paganin's filter needs --paganin (δ/β), --energy (keV), --propagation-distance (m), and a pixel size "
            "with its unit, from the file or from --pixel-size and --unit."
        )
    if scan.signal == "line-integrals":
        raise DtomoError("Paganin's filter works on counts or transmission, and the values are line integrals.")
    geometry = scan.file_geometry
    pixel_meters = geometry.pixel_size * METERS[scan.unit] / geometry.magnification
    return filter_length(ratio, energy, distance, geometry.magnification) / pixel_meters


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
    """What does not fill a last bin is dropped."""
    return span[: len(span) - len(span) % factor]
