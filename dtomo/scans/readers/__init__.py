"""One reader a format. A file is recognised by what it holds, not by its name."""

from collections.abc import Callable
from glob import has_magic
from typing import Protocol

from dtomo.errors import DtomoError
from dtomo.scans.raw import RawScan
from dtomo.scans.readers import hdf5, helsinki, mrc, nikon, npy, tiff, tiff_folder, zarr_store
from dtomo.scans.readers.dataset_tree import Paths
from dtomo.store import files

HEAD = 4200  # bytes that a format is recognised by


class FileReader(Protocol):
    """A module that reads one format."""

    def recognises(self, head: bytes, size: int) -> bool:
        """Whether a file with these first bytes, and of this size, is of the format."""

    def read(self, location: str) -> RawScan:
        """What the file says of its scan. The frames are not read yet."""


# They are asked in this order. MRC comes last, since its old files have no signature.
FILE_READERS: list[FileReader] = [helsinki, tiff, npy, nikon, mrc]
FORMATS = "HDF5 (Data Exchange or NeXus), Zarr, TIFF, MRC, .npy, Nikon .xtekct and Helsinki .mat"


def read(location: str, paths: Paths) -> RawScan:
    try:
        return _read(location, paths)
    except DtomoError:
        raise
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise DtomoError(f"Cannot read {location}: {error or type(error).__name__}") from error


def _read(location: str, paths: Paths) -> RawScan:
    exists = files.exists(location)
    if not exists and not has_magic(location):
        raise DtomoError(f"{location} does not exist.")

    read_format: Callable[[str], RawScan]
    if exists and not files.is_folder(location):
        system = files.filesystem(location)
        with system.open(location, "rb") as file:
            head = file.read(HEAD)
        size = system.size(location)
        if hdf5.recognises(head) and not helsinki.recognises(head, size):  # MATLAB's newer files are HDF5 too
            return hdf5.read(location, paths)
        read_format = _reader_of_file(location, head, size).read
    elif zarr_store.recognises(location):
        return zarr_store.read(location, paths)
    elif nikon.descriptions_in(location):
        read_format = nikon.read_folder
    else:
        read_format = tiff_folder.read

    if paths != Paths():
        raise DtomoError(f"Dataset paths are for HDF5 and Zarr, and {location} is neither.")
    return read_format(location)


def _reader_of_file(location: str, head: bytes, size: int) -> FileReader:
    for reader in FILE_READERS:
        if reader.recognises(head, size):
            return reader
    what = "is not a scan in a format that dtomo knows" if head else "is empty"
    raise DtomoError(f"{location} {what}. It reads {FORMATS}.")
