"""From what a reader found and what the user said to a `Scan`. Each thing that is assumed leaves a note."""

import os
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam, Geometry, ParallelBeam
from dtomo.options.scan_options import ScanOptions
from dtomo.scans import angles as angle_lists
from dtomo.scans import readers, signal, tilt_series
from dtomo.scans.raw import Angles, Frames, RawScan
from dtomo.scans.readers.dataset_tree import Paths
from dtomo.scans.readers.tiff import series_at
from dtomo.scans.scan import Scan
from dtomo.scans.spans import span_of
from dtomo.store import files
from dtomo.store.units import METERS, length_unit

KEV_METERS = 1.23984198e-9  # a photon's energy times its wavelength
_GEOMETRY_OPTIONS = "angles", "angles_path", "angle_unit", "angle_rows", "angle_column", "pixel_size", "direction"
_CONE_OPTIONS = "source_to_axis", "source_to_detector", "center_row"


def open_scan(source: Any, options: ScanOptions, executor: Executor, *, needs_angles: bool = True) -> Scan:
    raw = _raw_scan(source, options)
    if not needs_angles and raw.angles is None:  # a stored matrix stands in for the geometry
        raw.angles = Angles(np.linspace(0, 180, raw.frames.shape[0], endpoint=False), "deg", "none, so even steps")
    if options["geometry"] is None:
        angles = _angles(raw, options)
        _turn_upright(raw, options, angles)
        geometry = _geometry(raw, options, angles)
    else:
        _turn_upright(raw, options, None)
        geometry = _given_geometry(raw, options)
    unit = raw.unit if options["pixel_size"] is None and options["geometry"] is None else None
    if options["unit"] is not None and (unit := length_unit(options["unit"])) is None:
        raise DtomoError(f"Unknown unit {options['unit']!r}. The choices are: A, nm, um, mm, cm, m.")
    if (
        options["unit"]
        and raw.unit not in (None, unit)
        and options["pixel_size"] is None
        and options["geometry"] is None
    ):
        raise DtomoError(f"The file gives its pixel size in {raw.unit}s. To use another unit, give --pixel-size too.")

    _, height, width = raw.frames.shape
    scan = Scan(
        raw.name,
        raw.format,
        raw.frames,
        geometry,
        rows=range(height),
        columns=range(width),
        remove_outliers=bool(options["remove_outliers"]),
        unit=unit,
        geometry_is_given=options["geometry"] is not None,
        direction_is_known=not geometry.is_cone or options["geometry"] is not None or options["direction"] is not None,
        files=raw.files,
        notes=raw.notes,
        **_calibration(raw, options, is_array=not isinstance(source, str | os.PathLike)),
    )
    if options["align"]:
        scan = replace(scan, alignment=tilt_series.find_alignment(scan, executor))
        largest, lean = abs(scan.alignment.shifts).max(), np.degrees(scan.alignment.rotation)
        scan.notes.append(f"Aligned by cross-correlation: shifts of up to {largest:.1f} px, and a lean of {lean:.1f}°.")
    return replace(
        scan,
        remove_rings=bool(options["remove_rings"]),
        paganin_pixels=_paganin(scan, options),
        **_window(raw, options),
    )


def _raw_scan(source: Any, options: ScanOptions) -> RawScan:
    paths = Paths(
        options["data_path"],
        options["flats_path"],
        options["darks_path"],
        options["angles_path"],
        options["image_key_path"],
    )
    if isinstance(source, str | os.PathLike):
        raw = readers.read(files.absolute(source), paths)
    elif paths != Paths():
        raise DtomoError("Dataset paths are for HDF5 and Zarr files, and the scan is an array.")
    elif not hasattr(source, "shape"):
        raise DtomoError(f"A scan is a path, a URL or an array of (view, row, column), not a {type(source).__name__}.")
    else:
        raw = RawScan("array", "the array", Frames.of(_array(source), "The scan"))
    needs_none = options["signal"] in ("transmission", "line-integrals")
    unused = [kind for kind in ("flats", "darks") if needs_none or options.get(kind) is not None]
    raw.notes = [note for note in raw.notes if note.partition(":")[0].lower() not in unused]
    if options["flats"] is not None:
        raw.flats = [(0.0, frames) for frames in _references(options["flats"], "flats", raw)]
    if options["darks"] is not None:
        raw.darks = _references(options["darks"], "darks", raw)
    height, width = raw.frames.shape[1:]
    raw.flats = [(place, _fitted(frames, (height, width), "flats")) for place, frames in raw.flats]
    raw.darks = [_fitted(frames, (height, width), "darks") for frames in raw.darks]
    return raw


def _array(source: Any) -> Any:
    return DaskFrames(source) if hasattr(source, "__dask_graph__") else source


class DaskFrames:
    """A Dask array that can be looked into. A run stores it first, since a task cannot wait for other tasks."""

    def __init__(self, array: Any) -> None:
        if not np.isfinite(array.shape).all():
            raise DtomoError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
        self.array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, array.chunksize

    def __getitem__(self, region: Any) -> np.ndarray:
        return np.asarray(self.array[region].compute(scheduler="sync"))


def _references(given: Any, kind: str, raw: RawScan) -> list[Frames]:
    """Flats or darks: a number, an array, a file, a folder or a pattern."""
    if not isinstance(given, str | os.PathLike):
        array = np.asarray(given)
        return [
            Frames.of(
                np.broadcast_to(array, raw.frames.shape[1:]) if array.ndim == 0 else array, kind, image_is="frame"
            )
        ]
    location = files.absolute(given)
    if files.exists(location) and not (files.is_folder(location) and not readers.zarr_store.recognises(location)):
        other = readers.read(location, Paths())
        raw.files.append(location)
        inside = [frames for _, frames in other.flats] if kind == "flats" else other.darks
        if inside and not other.format.startswith("TIFF"):  # a TIFF's are its neighbours, and were not named
            raw.notes.append(f"{kind.capitalize()}: those of the scan in {location}.")
            return inside
        is_stack = len(other.frames.source.shape) == 3
        return [other.frames if is_stack else Frames.of(other.frames.source, location, image_is="frame")]
    series = series_at(location)
    raw.files += [frames.source.locations[0] for frames in series]
    return series


def _fitted(frames: Frames, shape: tuple[int, int], kind: str) -> Frames:
    if shape[0] == 1 and frames.axes == (None, 0, 1):  # a sinogram's flats are its rows
        frames = Frames(frames.source, (0, None, 1))
    if frames.shape[1:] != shape:
        raise DtomoError(f"The {kind} are images of {frames.shape[1:]}, but the projections are of {shape}.")
    return frames


def _angles(raw: RawScan, options: ScanOptions) -> np.ndarray:
    views, given = raw.frames.shape[0], options["angles"]
    if options["endpoint"] and not angle_lists.is_range(given):
        raise DtomoError("--endpoint goes with --angles START:STOP.")
    if given is not None and options["angles_path"]:
        raise DtomoError("Give --angles or --angles-path, not both.")
    given = raw.angle_file if given is None else given
    if options["angle_column"] is not None and (
        not isinstance(given, str | os.PathLike) or angle_lists.is_range(given)
    ):
        raise DtomoError("--angle-column picks a column of a text file, and the angles do not come from one.")
    angles = (
        raw.angles
        if given is None
        else angle_lists.given_angles(given, views, options["endpoint"], options["angle_column"])
    )
    if angles is None:
        raise DtomoError(
            f"Found no angles for the {views} images of {raw.name}. Give a file with --angles, or a range, as in "
            "--angles 0:180 (add --endpoint if the last image is at 180)."
        )
    if options["angle_rows"] is not None:
        rows = span_of("--angle-rows", options["angle_rows"], len(angles.values))
        if len(rows) != views and not raw.gap:
            raise DtomoError(f"--angle-rows picks {len(rows)} angles but {raw.name} has {views} images.")
        angles = replace(angles, values=angles.values[rows.start : rows.stop])
    if raw.gap and (angle_lists.is_range(given) or len(angles.values) != views):
        raise DtomoError(f"{raw.gap} Put it back, or list one angle for each of the {views} images that are there.")
    angle_lists.check_count(angles, views, raw.name)
    unit = options["angle_unit"]
    values, notes = angle_lists.in_degrees(angles, unit)
    raw.notes += [*notes, *([f"Warning: {raw.gap}"] if raw.gap else [])]
    return values


def _turn_upright(raw: RawScan, options: ScanOptions, angles: np.ndarray | None) -> None:
    """A horizontal axis is made vertical by swapping each frame's rows and columns."""
    horizontal: bool | None
    if options["tilt_axis"] is not None:
        horizontal = options["tilt_axis"] == "horizontal"
    elif raw.is_tilt_series and angles is not None:
        horizontal = tilt_series.axis_is_horizontal(raw.frames, angles)
        way, other = ("horizontal", "vertical") if horizontal else ("vertical", "horizontal")
        reason = "although the frames do not tell" if horizontal is None else "from how the frames change"
        raw.notes.append(f"The tilt axis is taken as {way}, {reason}. If not, say --tilt-axis {other}.")
    else:
        return
    if horizontal:
        raw.frames, raw.darks = raw.frames.transposed(), [frames.transposed() for frames in raw.darks]
        raw.flats = [(place, frames.transposed()) for place, frames in raw.flats]


def _geometry(raw: RawScan, options: ScanOptions, angles: np.ndarray) -> Geometry:
    given = {name: options.get(name) for name in ("pixel_size", *_CONE_OPTIONS) if options.get(name) is not None}
    keywords = raw.geometry | given
    if options["direction"] == "reversed":
        angles = -angles
    if not keywords.keys() & set(_CONE_OPTIONS):
        return ParallelBeam(angles, raw.frames.shape[1:], **keywords)
    if missing := [name for name in _CONE_OPTIONS[:2] if name not in keywords]:
        raise DtomoError(f"A cone beam needs {' and '.join('--' + name.replace('_', '-') for name in missing)} too.")
    if "pixel_size" not in keywords:
        raw.notes.append("No pixel size was given, so the distances are taken to be in pixels.")
    return ConeBeam(angles, raw.frames.shape[1:], **keywords)


def _given_geometry(raw: RawScan, options: ScanOptions) -> Geometry:
    geometry = options["geometry"]
    if not isinstance(geometry, Geometry):
        raise DtomoError(
            f"geometry must be a ParallelBeam, ConeBeam or VectorGeometry, not a {type(geometry).__name__}."
        )
    for name in (*_GEOMETRY_OPTIONS, *_CONE_OPTIONS):
        if options.get(name) is not None:
            raise DtomoError(f"Give geometry or {name}, not both.")
    if raw.gap:
        raw.notes.append(f"Warning: {raw.gap}")
    (views, *image), what = raw.frames.shape, "angles" if isinstance(geometry, CircularGeometry) else "vectors"
    if geometry.views != views:
        raise DtomoError(
            f"The geometry has {geometry.views} {what} but {raw.name} has {views} views. {raw.gap or ''}".strip()
        )
    if geometry.detector_shape != tuple(image):
        raise DtomoError(
            f"The geometry's detector is {geometry.detector_shape} but the images of {raw.name} are {tuple(image)}."
        )
    return geometry


def _calibration(raw: RawScan, options: ScanOptions, *, is_array: bool) -> dict[str, Any]:
    """How the values become line integrals."""
    kind = raw.signal if options["signal"] is None else options["signal"]
    if kind in ("transmission", "line-integrals") and (options["flats"] is not None or options["darks"] is not None):
        raise DtomoError(f"Flats and darks correct counts, and the signal is {kind}.")
    if raw.flats and kind in (None, "counts"):
        flats = [(place, [frames for _, frames in same]) for place, same in groupby(raw.flats, lambda pair: pair[0])]
        counts = [sum(frames.shape[0] for frames in series) for series in ([f for _, f in raw.flats], raw.darks)]
        raw.notes.append(f"Values: counts, corrected with {counts[0]} flats and {counts[1]} darks.")
        return {"signal": "counts", "flats": flats, "darks": raw.darks}
    if kind == "transmission" or (
        is_array and not raw.darks and kind in (None, "line-integrals") and raw.frames.dtype.kind == "f"
    ):
        return {"signal": kind or "line-integrals"}
    if kind == "counts" and raw.open_beam:
        return {"signal": kind, "open_beam": raw.open_beam, "darks": raw.darks}

    levels = signal.Levels.of(signal.sample_of(raw.frames))
    if kind is None:
        kind, reason = ("counts", "there are darks") if raw.darks else signal.guess_signal(levels, raw.name)
        raw.notes.append(
            f"Values: no flats, so taken as {kind.replace('-', ' ')}, since {reason}. If not, say --signal."
        )
    if kind == "counts":
        # Signed storage of unsigned counts puts zero at the type's lowest value.
        offset = (
            float(np.iinfo(raw.frames.dtype).min)
            if raw.frames.dtype.kind == "i" and levels.low < -0.05 * abs(levels.high)
            else 0.0
        )
        raw.notes.append(f"The open beam is taken as {signal.open_beam(levels):.5g}.")
        return {"signal": kind, "open_beam": signal.open_beam(levels), "offset": offset, "darks": raw.darks}
    offset = (
        signal.background(levels, raw.frames.dtype)
        if kind == "line-integrals" and raw.is_tilt_series | (options["signal"] is None)
        else 0.0
    )
    if offset:
        raw.notes.append(f"The background, {offset:.5g}, is taken off.")
    return {"signal": kind, "offset": offset}


def _paganin(scan: Scan, options: ScanOptions) -> float:
    """The filter's length in pixels: the root of wavelength · distance · (δ/β) / 4π."""
    given = options["paganin"], options["energy"], options["propagation_distance"]
    if all(value is None for value in given):
        return 0.0
    if any(value is None for value in given) or scan.unit is None:
        raise DtomoError(
            "Paganin's filter needs --paganin (δ/β), --energy (keV), --propagation-distance (m), and a pixel size "
            "with its unit, from the file or from --pixel-size and --unit."
        )
    if scan.signal == "line-integrals":
        raise DtomoError("Paganin's filter works on counts or transmission, and the values are line integrals.")
    ratio, energy, distance = given
    geometry = scan.file_geometry
    pixel = geometry.pixel_size * METERS[scan.unit] / geometry.magnification
    return float(np.sqrt(KEV_METERS / energy * distance / geometry.magnification * ratio / (4 * np.pi)) / pixel)


def _window(raw: RawScan, options: ScanOptions) -> dict[str, Any]:
    """What does not fill a last bin is dropped."""
    factor, (_, height, width) = options["bin"], raw.frames.shape
    rows, columns = span_of("--rows", options["rows"], height), span_of("--columns", options["columns"], width)
    if factor > len(columns):
        raise DtomoError(f"--bin is {factor}, but there are only {len(columns)} columns.")
    binning = min(factor, len(rows)), factor
    whole = [span[: len(span) - len(span) % size] for span, size in zip((rows, columns), binning, strict=True)]
    return {"rows": whole[0], "columns": whole[1], "binning": binning}
