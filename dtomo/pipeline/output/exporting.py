"""Finished volumes and time series as TIFF stacks, MRC or HDF5, a few slices at a time."""

import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dtomo.errors import DtomoError, one_of
from dtomo.options.output_options import ExportOptions
from dtomo.pipeline.output.greys import Scale, greys_for_a_viewer, scale_for
from dtomo.pipeline.output.parts import Part, Source, source_at
from dtomo.store import files, interchange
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
    "": "tiffs",
}


@dataclass(frozen=True)
class _File:
    """One that is to be written, or one folder of slices. A hyperstack has several `parts`, and a `time`."""

    location: str
    kind: str
    source: Source
    parts: list[Part]
    time: TimeAxis | None = None


def export(stores: list[str], target: str, options: ExportOptions) -> ExportRecord:
    """`options` has been checked, and so holds every option."""
    sources = [source_at(store, options["level"], options["region"]) for store in stores]
    kind = _format_for(target, options["format"], holds_stacks=len(sources) > 1 or sources[0].is_a_series)
    dtype = np.dtype(one_of("dtype", options["dtype"], DTYPES))
    if files.is_url(target):
        raise DtomoError(f"export writes to a file system, and {target} is a URL.")
    _require_one_unit(sources, dtype)
    to_write = _files_for(sources, target, kind)
    replaced = [interchange.replaceable(file.location, file.kind, options["overwrite"]) for file in to_write]

    parts = [part for source in sources for part in source.parts]
    scale = scale_for(parts, dtype, options["window"])
    greys = greys_for_a_viewer(parts) if kind == "tiff" and dtype.kind == "f" else None
    for file, old_slices in zip(to_write, replaced, strict=True):
        _write(file, scale, greys, old_slices)
    return ExportRecord(
        output=target,
        format=kind,
        dtype=dtype.name,
        scale=scale.scale,
        offset=scale.offset,
        files=[file.location for file in to_write],
        notices=list(scale.notices),
    )


def _format_for(target: str, kind: str | None, *, holds_stacks: bool) -> str:
    """A folder holds the slices of one volume, or else a stack for each of several."""
    suffix = os.path.splitext(target)[1].lower()
    if holds_stacks and kind is None and (not suffix or os.path.isdir(target)):
        return "tiff"
    if kind is None and suffix not in SUFFIXES:
        raise DtomoError(
            f"Cannot tell a format from {suffix}. Use .tif, .mrc, .h5 or a folder's name, or give --format."
        )
    return one_of("format", kind or SUFFIXES[suffix], interchange.WRITERS)


def _require_one_unit(sources: list[Source], dtype: np.dtype) -> None:
    first = sources[0]
    for source in sources:
        if dtype.kind != "f" and source.summary["unit"] != first.summary["unit"]:
            unit, first_unit = (one.summary["unit"] or "pixel" for one in (source, first))
            raise DtomoError(
                f"The values of {source.store} are per {unit}, and those of {first.store} per {first_unit}, "
                "so one window cannot serve both. Export them apart."
            )


def _files_for(sources: list[Source], target: str, kind: str) -> list[_File]:
    """Where a target stands for several, they lie in it if it is a folder, and else are named after it."""
    stem, suffix = os.path.splitext(target)
    is_a_folder = suffix.lower() not in SUFFIXES or not suffix or os.path.isdir(target)
    if is_a_folder:
        suffix = next(ending for ending, format in SUFFIXES.items() if format == kind)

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
            to_write.append(_File(place(name), kind, source, source.parts, TimeAxis.of(source.summary["steps"])))
        else:
            steps = enumerate(source.parts)
            to_write += [_File(place(name, f"step_{number:05d}"), kind, source, [part]) for number, part in steps]
    return to_write


def _names_of(sources: list[Source]) -> list[str]:
    """With as many of their folders as tell them apart. A single one needs none."""
    if len(sources) == 1:
        return [""]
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
        unit=file.source.summary["unit"],
        scale=scale.scale,
        offset=scale.offset,
        start=tuple(span.start for span in box),
        greys=greys,
        steps=len(file.parts) if file.time else None,
        step_seconds=file.time.interval if file.time and file.time.is_in_seconds else None,
    )
    slices: Iterator[np.ndarray] = (scale.stored(values) for part in file.parts for values in part)

    # It is written under a hidden name first, so that an export that fails leaves nothing that looks whole.
    target = file.location
    folder, name = os.path.split(target)
    partial = files.with_ending(f"{folder}/.{name}", f".{uuid.uuid4().hex[:8]}.partial")
    try:
        files.make_folder(folder)
        interchange.WRITERS[file.kind](partial, slices, about)
        _flush(partial)
        for old in old_slices:
            os.remove(old)
        if os.path.isdir(target):  # Windows renames nothing onto a folder
            os.rmdir(target)
        os.replace(partial, target)
        files.flush_names(target)
    except OSError as error:
        raise DtomoError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        files.remove(partial)


def _flush(written: str) -> None:
    """Put a file, or a folder of slices, on the disk before it gets its name."""
    if not os.path.isdir(written):
        files.flush(written)
        return
    slices = [f"{written}/{name}" for name in files.names_in(written)]
    for location in slices:
        files.flush(location)
    files.flush_names(slices[0])
