"""One reader a format. A file is recognised by what it holds, not by its name."""

from collections import Counter
from glob import has_magic
from posixpath import splitext
from typing import Protocol

from dtomo.errors import DtomoError
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.formats import (
    hdf5,
    image_folder,
    image_stack,
    lab_folder,
    matlab,
    mrc,
    nikon,
    npy,
    phoenix,
    skyscan,
    xradia,
    zarr_store,
)
from dtomo.scans.readers.headers import mdoc
from dtomo.scans.readers.images import headerless
from dtomo.scans.readers.images.naming import is_often_something_else, is_picture, kind_of, some_of
from dtomo.scans.readers.trees.dataset_tree import Paths
from dtomo.store import files
from dtomo.store.ranged_files import first_bytes

SOME_FRAMES = 8  # files of one kind, which are then likely to be the projections
HEAD = 1 << 14  # bytes that a format is recognised by


class FileReader(Protocol):
    """A module that reads one format."""

    def recognises(self, head: bytes, size: int) -> bool:
        """Whether a file with these first bytes, and of this size, is of the format."""

    def read(self, location: str) -> RawScan:
        """What the file says of its scan. The frames are not read yet."""


# They are asked in this order. MRC comes last, since its old files have no signature.
FILE_READERS: list[FileReader] = [image_stack, npy, xradia, nikon, phoenix, skyscan, mrc]
FORMATS = (
    "HDF5 (Data Exchange or NeXus), Zarr, TIFF, FITS, EDF, DICOM, PNG, JPEG, raw frames, MRC, .npy, .mat, "
    "Zeiss's .txrm, Nikon's .xtekct, GE's .pca and SkyScan's .log"
)
# A folder without a series of images stands for the one file in it that ends so.
WHOLE_SCANS = (".txrm", ".mrc", ".st", ".nx", ".nxs", ".h5", ".hdf5", ".hdf", ".hspy", ".mat")


def read(location: str, paths: Paths, *, has_angles: bool = False) -> RawScan:
    """`has_angles` says that the user gave them, so that a folder's images can be read despite a faulty header."""
    try:
        return _read(location, paths, has_angles)
    except DtomoError:
        raise
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise DtomoError(f"Cannot read {location}: {error or type(error).__name__}") from error


def _read(location: str, paths: Paths, has_angles: bool) -> RawScan:
    if not files.exists(location):
        if not has_magic(location):
            raise DtomoError(f"{location} does not exist.")
        _refuse_paths(location, paths)
        return image_folder.read_pattern(location)
    if not files.is_folder(location):
        return _read_file(location, paths)
    if zarr_store.recognises(location):
        return zarr_store.read(location, paths)
    return _read_folder(location, paths, has_angles)


def _read_file(location: str, paths: Paths) -> RawScan:
    head = first_bytes(location, HEAD)
    if matlab.recognises(head):  # before HDF5, which its newer files are too
        return matlab.read(location, paths)
    if hdf5.recognises(head):
        return hdf5.read(location, paths)
    size = files.filesystem(location).size(location)
    if location.lower().endswith(headerless.SUFFIXES) and not (npy.recognises(head, size) or b"MAP " in head[208:212]):
        _refuse_paths(location, paths)
        return image_stack.read(location)
    for reader in FILE_READERS:
        if reader.recognises(head, size):
            _refuse_paths(location, paths)
            return reader.read(location)
    if mdoc.recognises(head):
        _refuse_paths(location, paths)
        return mrc.read(mdoc.stack_of(location), location)
    what = "is not a scan in a format that dtomo knows" if head else "is empty"
    raise DtomoError(f"{location} {what}. It reads {FORMATS}.")


def _read_folder(folder: str, paths: Paths, has_angles: bool) -> RawScan:
    headers = lab_folder.headers_in(folder)
    if not headers:
        series = image_folder.projections_in(folder)
        if series is None or _lies_only_beside_a_scan(series.names, folder):
            return _read_file(_only_scan_in(folder), paths)
        if series.folder != folder and lab_folder.headers_in(series.folder):
            return _read_folder(series.folder, paths, has_angles)
        _refuse_paths(folder, paths)
        return image_folder.read_folder(folder, series)

    _refuse_paths(folder, paths)
    try:
        return lab_folder.read(folder, headers)
    except DtomoError as error:
        series = image_folder.projections_in(folder) if has_angles and nikon not in headers.values() else None
        if series is None:
            raise
        scan = image_folder.read_folder(folder, series)
        scan.warn(f"Only the images are read, and not their header. {error}")
        return scan


def _lies_only_beside_a_scan(images: list[str], folder: str) -> bool:
    if len(images) == 1 and is_picture(images[0]):
        return True
    return is_often_something_else(images[0]) and any(name.lower().endswith(WHOLE_SCANS) for name in listed(folder))


def _only_scan_in(folder: str) -> str:
    names = [name for name in listed(folder) if name.lower().endswith(WHOLE_SCANS)]
    # Zeiss keeps the images by which it measures the drift in a file of their own.
    names = [name for name in names if not kind_of(name) and not name.lower().endswith("_drift.txrm")] or names
    if len(names) > 1:
        raise DtomoError(f"{folder} holds several scans: {some_of(names)}. Name one.")
    suffixes = Counter(splitext(name)[1].lower() for name in listed(folder))
    for suffix, count in suffixes.most_common(1):
        if not names and suffix and count >= SOME_FRAMES:
            raise DtomoError(
                f"{folder} holds {count} {suffix} files, and dtomo does not read that kind as projections. It reads "
                f"{FORMATS}. Save them as TIFF. If they are bare numbers, name them .raw, and give --raw-frames."
            )
    if not names:
        held = f" It holds {some_of(listed(folder))}." if listed(folder) else ""
        raise DtomoError(f"{folder} is a folder with no projections in it, and not a Zarr store.{held}")
    return f"{folder}/{names[0]}"


def _refuse_paths(location: str, paths: Paths) -> None:
    if paths != Paths():
        raise DtomoError(f"Dataset paths are for HDF5 and Zarr files, and for .mat, and {location} is none of these.")
