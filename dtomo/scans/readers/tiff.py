"""TIFF: a folder of numbered images, a file of many pages, or a single sinogram."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from posixpath import basename, dirname, splitext
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Frames, RawScan
from dtomo.scans.readers.beside import angle_file, listed
from dtomo.scans.readers.naming import KINDS, gap_in, images_among, in_order, kind_of, references_in, series_in
from dtomo.store import files


def recognises(head: bytes, size: int) -> bool:
    return head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextmanager
def _opened(location: str) -> Iterator[Any]:
    import tifffile

    try:
        with (
            files.filesystem(location).open(location, "rb") as file,
            tifffile.TiffFile(file, name=basename(location)) as tiff,
        ):
            yield tiff
    except DtomoError:
        raise
    except Exception as error:  # each codec has its own ways of failing on a damaged file
        raise DtomoError(f"Cannot read {location}: {error}") from error


@dataclass(frozen=True)
class Pages:
    """The images of one file, or the single images of many."""

    locations: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, locations: list[str]) -> "Pages":
        with _opened(locations[0]) as tiff:
            page = tiff.pages[0]
            if page.axes.endswith("S") and not tiff.is_shaped:
                raise DtomoError(f"{locations[0]} is a colour image. Projections have one value a pixel.")
            shape = tuple(tiff.series[0].shape)
            if len(tiff.series) > 1 and all(series.shape == shape for series in tiff.series) and len(shape) == 2:
                shape = (len(tiff.series), *shape)  # written a page at a time
            if _is_cut_short(tiff, shape):
                size = tiff.filehandle.size
                raise DtomoError(f"{locations[0]} is cut short: its header claims more than its {size:,} bytes hold.")
            if len(locations) > 1 and len(shape) > 2 and shape[0] > 1:
                raise DtomoError(
                    f"{locations[0]} holds {shape[0]} images, but a series has one a file. Open that file alone."
                )
            return cls(tuple(locations), (len(locations), *shape[-2:]) if len(locations) > 1 else shape, page.dtype)

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.shape if len(self.shape) == 2 else (1, *self.shape[1:])

    def __getitem__(self, region: Any) -> np.ndarray:
        if len(self.locations) > 1:
            return np.stack([self._single(location)[region[1:]] for location in self.locations[region[0]]])
        with _opened(self.locations[0]) as tiff:
            if len(self.shape) == 3 and len(tiff.pages) == self.shape[0] and tiff.pages[0].shape == self.shape[1:]:
                return np.stack([tiff.pages[k].asarray()[region[1:]] for k in range(self.shape[0])[region[0]]])
            start = tiff.series[0].dataoffset
            if start is not None and not files.is_url(self.locations[0]):  # ImageJ's large stacks have a single page
                mapped = np.memmap(self.locations[0], self.dtype.newbyteorder(tiff.byteorder), "r", start, self.shape)
                return np.array(mapped[region])
            return tiff.asarray()[region]

    def _single(self, location: str) -> np.ndarray:
        with _opened(location) as tiff:
            image = tiff.pages[0].asarray()
        if image.shape != self.shape[1:]:
            raise DtomoError(f"{location} is {image.shape}, but {self.locations[0]} is {self.shape[1:]}.")
        return image


def _is_cut_short(tiff: Any, shape: tuple[int, ...]) -> bool:
    """tifffile reads what it can of such a file, which would pass for a scan of fewer views."""
    first, last, handle = tiff.pages[0], tiff.pages[-1], tiff.filehandle
    claimed = max(np.prod(shape, dtype=float), (tiff.imagej_metadata or {}).get("images", 1) * first.size)
    end = max(start + count for start, count in zip(last.dataoffsets, last.databytecounts, strict=True))
    handle.seek(tiff.pages.next_page_offset)
    goes_on = any(handle.read(tiff.tiff.offsetsize))
    return goes_on or max(end, claimed * first.dtype.itemsize * (first.compression == 1)) > handle.size


def read(location: str) -> RawScan:
    folder, name = dirname(location), basename(location)
    scan = RawScan("TIFF", name, Frames.of(Pages.of([location]), location), files=[location])
    if not kind_of(name):
        _attach_references(scan, [folder])
    scan.angle_file = angle_file(folder, stem=splitext(name)[0])
    return scan


def read_folder(location: str) -> RawScan:
    """`location` is the folder of the projections, the folder above that, or a pattern such as scan/proj_*.tif."""
    if not files.exists(location):
        folder, names = dirname(location), [basename(path) for path in files.filesystem(location).glob(location)]
        if not (series := in_order(images_among(names))):
            raise DtomoError(f"{location} does not exist, and matches no TIFF file.")
    else:
        folder, series = _projection_folder(location)
    locations = [f"{folder}/{name}" for name in series]
    if len(locations) == 1:
        return read(locations[0])
    scan = RawScan("TIFF series", f"{basename(folder)}/", Frames.of(Pages.of(locations), folder), files=locations)
    scan.notes.append(f"Frames: {series[0]} to {series[-1]} in {folder}.")
    scan.gap = gap_in(series, folder)
    _attach_references(scan, [folder, dirname(folder)])
    scan.angle_file = angle_file(folder, dirname(folder))
    return scan


def _projection_folder(location: str) -> tuple[str, list[str]]:
    inner = [f"{location}/{name}" for name in listed(location) if not images_among([name]) and not kind_of(name)]
    for folders in ([location], [folder for folder in inner if files.is_folder(folder)]):
        every = [(folder, series) for folder in folders for series in series_in(folder)]
        # A sample may be called flatworm, so a name counts against a series only if there is another.
        found = [pair for pair in every if not kind_of(pair[1][0])] or [
            pair for pair in every if len(pair[1]) > 100 or not inner
        ]
        found.sort(key=lambda pair: -len(pair[1]))
        if len(found) > 1 and 2 * len(found[1][1]) > len(found[0][1]):
            shown = " and ".join(f"{len(series)} like {folder}/{series[0]}" for folder, series in found[:2])
            raise DtomoError(
                f"There are several series of images: {shown}. Name one with a pattern, as in 'scan/proj_*.tif'."
            )
        if found and (
            len(found[0][1]) > 1 or folders != [location] or not any(map(series_in, filter(files.is_folder, inner)))
        ):
            return found[0]
    raise DtomoError(f"{location} is a folder with no TIFF projections in it, and not a Zarr store.")


def series_at(location: str) -> list[Frames]:
    """All images in a folder, or that match a pattern, as flats or darks."""
    if files.is_folder(location):
        locations = [f"{location}/{name}" for name in images_among(listed(location))]
    else:
        locations = [f"{dirname(location)}/{basename(path)}" for path in files.filesystem(location).glob(location)]
    if not locations:
        raise DtomoError(f"There are no TIFF images at {location}.")
    return _references(locations)


def _references(locations: list[str]) -> list[Frames]:
    return [Frames.of(Pages.of([location]), location, image_is="frame") for location in locations]


def _attach_references(scan: RawScan, folders: list[str]) -> None:
    projections, (_, height, width) = list(scan.files), scan.frames.shape
    for kind in KINDS:
        found = (references_in(folder, kind, projections) for folder in folders)
        if not (locations := next(filter(None, found), [])):
            continue
        series = _references(locations)
        shown = locations[0] + (f" and {len(locations) - 1} more" if locations[1:] else "")
        if not any(frames.shape[2] == width and height in (1, frames.shape[1]) for frames in series):
            scan.notes.append(f"Warning: {shown} not taken as {kind}: the projections have another size.")
            continue
        setattr(scan, kind, [(0.0, one) for one in series] if kind == "flats" else series)
        scan.files += locations
        scan.notes.append(f"{kind.capitalize()}: {shown}.")
