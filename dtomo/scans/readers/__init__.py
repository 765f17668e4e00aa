"""One reader a format. A file is recognised by what it holds, not by its name."""

from collections.abc import Callable
from glob import has_magic

from dtomo.errors import DtomoError
from dtomo.scans.raw import RawScan
from dtomo.scans.readers import hdf5, helsinki, mrc, nikon, npy, tiff, zarr_store
from dtomo.scans.readers.dataset_tree import Paths
from dtomo.store import files

HEAD = 4200  # bytes that a format is recognised by

# recognises(first bytes, file size), and read(location)
FILE_READERS: list[tuple[Callable[[bytes, int], bool], Callable[[str], RawScan]]] = [
    (module.recognises, module.read) for module in (helsinki, tiff, npy, nikon, mrc)
]
FORMATS = "HDF5 (Data Exchange or NeXus), Zarr, TIFF, MRC, .npy, Nikon .xtekct and Helsinki .mat"


def read(location: str, paths: Paths) -> RawScan:
    try:
        return _read(location, paths)
    except DtomoError:
        raise
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise DtomoError(f"Cannot read {location}: {error or type(error).__name__}") from error


def _read(location: str, paths: Paths) -> RawScan:
    if not files.exists(location) and not has_magic(location):
        raise DtomoError(f"{location} does not exist.")
    if files.is_folder(location) or not files.exists(location):
        if zarr_store.recognises(location):
            return zarr_store.read(location, paths)
        reader: Callable[[str], RawScan] = nikon.read_folder if nikon.descriptions_in(location) else tiff.read_folder
    else:
        with files.filesystem(location).open(location, "rb") as file:
            head, size = file.read(HEAD), files.filesystem(location).size(location)
        if hdf5.recognises(head) and not head.startswith(b"MATLAB"):
            return hdf5.read(location, paths)
        found = next((reader for recognises, reader in FILE_READERS if recognises(head, size)), None)
        if found is None:
            what = "is empty" if not head else "is not a scan in a format that dtomo knows"
            raise DtomoError(f"{location} {what}. It reads {FORMATS}.")
        reader = found
    if paths != Paths():
        raise DtomoError(f"Dataset paths are for HDF5 and Zarr, and {location} is neither.")
    return reader(location)
