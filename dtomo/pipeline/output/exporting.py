"""Finished volumes and time series in other programs' formats, a few slices at a time."""

import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.errors import WARNING, DtomoError, one_of
from dtomo.options.output_options import ExportOptions
from dtomo.pipeline.output.greys import Scale, greys_for_a_viewer, scale_for
from dtomo.pipeline.output.parts import ARRAY, Part, Source, source_of
from dtomo.store import files, interchange, placed_formats
from dtomo.store.records import ExportRecord
from dtomo.store.volume import TimeAxis

DTYPES = ("float32", "uint16", "int16", "uint8", "int8")
SUFFIXES = {  # the first for a format is the one that it is given
    ".tif": "tiff",
    ".tiff": "tiff",
    ".mrc": "mrc",
    ".rec": "mrc",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".hdf": "hdf5",
    ".nrrd": "nrrd",
    ".nii": "nifti",
    ".nii.gz": "nifti-gz",
    ".raw": "raw",
    ".vgi": "raw",
    "": "tiffs",
}
WRITERS: dict[str, Callable[[str, Iterator[np.ndarray], interchange.About], None]] = {
    "tiff": interchange.write_tiff,
    "tiffs": interchange.write_tiffs,
    "mrc": interchange.write_mrc,
    "hdf5": interchange.write_hdf5,
    "nrrd": placed_formats.write_nrrd,
    "nifti": placed_formats.write_nifti,
    "nifti-gz": partial(placed_formats.write_nifti, is_compressed=True),
    "raw": placed_formats.write_raw,
    "vgi": placed_formats.write_vgi,  # which goes with raw
    "dicom": placed_formats.write_dicom,
}
IN_MILLIMETERS = ("nrrd", "nifti", "nifti-gz", "raw", "dicom")


@dataclass(frozen=True)
class _File:
    """One that is to be written, or one folder of slices. A hyperstack has several `parts`, and a `time`."""

    location: str
    kind: str
    source: Source
    parts: list[Part]
    time: TimeAxis | None = None


def export(volumes: list[str | ArraySource], target: str, options: ExportOptions) -> ExportRecord:
    """`options` has been checked, and so holds every option."""
    sources = [source_of(volume, options) for volume in volumes]
    kind = _format_for(target, options["format"], holds_stacks=len(sources) > 1 or sources[0].is_a_series)
    dtype = _dtype_for(kind, options["dtype"])
    if files.is_url(target):
        raise DtomoError(f"export writes to a file system, and {target} is a URL.")
    if options["calibrate"] is None:
        _require_one_unit(sources, dtype)
    to_write = _files_for(sources, target, kind)
    if kind == "raw":
        to_write = [half for file in to_write for half in _with_its_vgi(file)]
    replaced = [interchange.replaceable(file.location, file.kind, options["overwrite"]) for file in to_write]

    parts = [part for source in sources for part in source.parts]
    scale = scale_for(parts, dtype, options["window"])
    greys = greys_for_a_viewer(parts) if kind in ("tiff", "raw") and dtype.kind == "f" else None
    for file, old_slices in zip(to_write, replaced, strict=True):
        _write(file, scale, greys, old_slices)
    notices = list(scale.notices)
    if kind in IN_MILLIMETERS and any(source.unit is None for source in sources):
        notices.append(
            f"{WARNING}The voxel size has no unit, and is written as millimeters. Give --voxel-size and --unit."
        )
    return ExportRecord(
        output=target,
        format=kind,
        dtype=dtype.name,
        scale=scale.scale,
        offset=scale.offset,
        files=[file.location for file in to_write],
        notices=notices,
    )


def _stem_and_suffix(target: str) -> tuple[str, str]:
    if target.lower().endswith(".nii.gz"):
        return target[: -len(".nii.gz")], target[-len(".nii.gz") :]
    return os.path.splitext(target)


def _format_for(target: str, kind: str | None, *, holds_stacks: bool) -> str:
    """A folder holds the slices of one volume, or else a stack for each of several."""
    suffix = _stem_and_suffix(target)[1].lower()
    if holds_stacks and kind is None and (not suffix or os.path.isdir(target)):
        return "tiff"
    if kind is None and suffix not in SUFFIXES:
        raise DtomoError(
            f"Cannot tell a format from {suffix}. Use .tif, .mrc, .h5, .nrrd, .nii, .nii.gz, .raw or a folder's name, "
            "or give --format, as for dicom."
        )
    if kind == "nifti" and suffix == ".nii.gz":
        return "nifti-gz"
    return one_of("format", kind or SUFFIXES[suffix], [name for name in WRITERS if name != "vgi"])


def _dtype_for(kind: str, name: str) -> np.dtype:
    dtype = np.dtype(one_of("dtype", name, DTYPES))
    if kind != "dicom":
        return dtype
    if dtype.itemsize == 1:
        raise DtomoError("DICOM's CT images have 16 bits. Use --dtype uint16 or int16.")
    return np.dtype("uint16") if dtype.kind == "f" else dtype


def _with_its_vgi(file: _File) -> tuple[_File, _File]:
    stem, suffix = _stem_and_suffix(file.location)
    stem = stem if SUFFIXES.get(suffix.lower()) == "raw" else file.location
    return replace(file, location=f"{stem}.raw"), replace(file, location=f"{stem}.vgi", kind="vgi")


def _require_one_unit(sources: list[Source], dtype: np.dtype) -> None:
    first = sources[0]
    for source in sources:
        if dtype.kind != "f" and source.unit != first.unit:
            unit, first_unit = (one.unit or "pixel" for one in (source, first))
            raise DtomoError(
                f"The values of {source.store} are per {unit}, and those of {first.store} per {first_unit}, "
                "so one window cannot serve both. Export them apart."
            )


def _files_for(sources: list[Source], target: str, kind: str) -> list[_File]:
    """Where a target stands for several, they lie in it if it is a folder, and else are named after it."""
    stem, suffix = _stem_and_suffix(target)
    is_a_folder = suffix.lower() not in SUFFIXES or not suffix or os.path.isdir(target)
    if is_a_folder:
        suffix = next((ending for ending, format in SUFFIXES.items() if format == kind), "")

    def place(*labels: str) -> str:
        label = "_".join(filter(None, labels))
        if not label:
            return target
        return f"{target}/{label}{suffix}" if is_a_folder else f"{stem}_{label}{suffix}"

    to_write = []
    for source, name in zip(sources, _names_of(sources), strict=True):
        if not source.is_a_series:
            to_write.append(_File(place(name), kind, source, source.parts))
        elif kind == "tiff" and not is_a_folder:
            to_write.append(_File(place(name), kind, source, source.parts, TimeAxis.of(source.steps)))
        else:
            steps = enumerate(source.parts)
            to_write += [_File(place(name, f"step_{number:05d}"), kind, source, [part]) for number, part in steps]
    return to_write


def _names_of(sources: list[Source]) -> list[str]:
    """With as many of their folders as tell them apart. A single one needs none."""
    if len(sources) == 1:
        return [""]
    if any(source.store == ARRAY for source in sources):
        return [f"volume_{number}" for number in range(len(sources))]
    paths = [[part.removesuffix(".zarr").removesuffix(".ome") for part in one.store.split("/")] for one in sources]
    for depth in range(1, max(map(len, paths)) + 1):
        names = ["_".join(path[-depth:]) for path in paths]
        if len({name.casefold() for name in names}) == len(names):
            return names
    raise DtomoError("Two of the volumes have the same name, and their exports would take each other's place.")


def _write(file: _File, scale: Scale, greys: tuple[float, float] | None, old_slices: list[str]) -> None:
    box = file.parts[0].box
    about = interchange.About(
        shape=tuple(map(len, box)),
        dtype=scale.dtype,
        voxel=file.source.voxel,
        unit=file.source.unit,
        scale=scale.scale,
        offset=scale.offset,
        start=tuple(span.start for span in box),
        greys=greys,
        first=file.source.first,
        name=os.path.basename(_stem_and_suffix(file.location)[0]),
        steps=len(file.parts) if file.time else None,
        step_seconds=file.time.interval if file.time and file.time.is_in_seconds else None,
    )
    slices: Iterator[np.ndarray] = (scale.stored(values) for part in file.parts for values in part)

    # It is written under a hidden name first, so that an export that fails leaves nothing that looks whole.
    target = file.location
    folder, name = os.path.split(target)
    hidden = files.with_ending(f"{folder}/.{name}", f".{uuid.uuid4().hex[:8]}.partial")
    try:
        files.make_folder(folder)
        WRITERS[file.kind](hidden, slices, about)
        _flush(hidden)
        for old in old_slices:
            os.remove(old)
        if os.path.isdir(target):  # Windows renames nothing onto a folder
            os.rmdir(target)
        files.patiently(os.replace, hidden, target)
        files.flush_names(target)
    except OSError as error:
        raise DtomoError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        files.remove(hidden)


def _flush(written: str) -> None:
    """Put a file, or a folder of slices, on the disk before it gets its name."""
    if not os.path.isdir(written):
        files.flush(written)
        return
    slices = [f"{written}/{name}" for name in files.names_in(written)]
    for location in slices:
        files.flush(location)
    files.flush_names(slices[0])
