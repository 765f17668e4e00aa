"""Arrays in files, for the command line."""

import io
import os
import re
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.operators.matrix_files import read_vectors
from dtomo.store import files, header
from dtomo.store.arrays import StoredArray

PLAIN_SUFFIXES = (".npy", ".mtx", ".mat", ".txt", ".csv")


def split_variable(name: str) -> tuple[str, str | None]:
    """FILE:NAME picks a variable of a file."""
    if not files.exists(files.absolute(name)) and (match := re.fullmatch(r"(.+):([\w.]+)", name)):
        return match[1], match[2]
    return name, None


def read_array(name: str) -> Any:
    """A file's array, a Zarr array, or the result of an earlier run."""
    path, variable = split_variable(name)
    location = files.absolute(path)
    if not files.is_folder(location):
        return read_vectors(location, variable)
    if header.peek(location):
        header.read(location, "volume", "solution")
        return StoredArray(f"{location}/0")
    return StoredArray(location, ours=False)


def check_plain_output(location: str, overwrite: bool) -> None:
    if files.is_folder(location) or (files.exists(location) and not overwrite):
        raise DtomoError(
            f"{location} already exists. " + ("Choose another name." if overwrite else "Replace it with --overwrite.")
        )


def write_array(location: str, values: Any) -> None:
    """In the format that the name's ending says."""
    import scipy.io

    array, buffer, suffix = np.asarray(values), io.BytesIO(), os.path.splitext(location)[1].lower()
    table = array.reshape(len(array), -1)
    if suffix == ".npy":
        np.save(buffer, array)
    elif suffix == ".mat":
        scipy.io.savemat(buffer, {"x": array}, oned_as="column")
    elif suffix == ".mtx":
        scipy.io.mmwrite(buffer, table)
    else:
        np.savetxt(buffer, table, "%.17g", delimiter="," if suffix == ".csv" else " ")
    try:
        files.write_bytes(location, buffer.getvalue())
    except OSError as error:
        raise DtomoError(f"Cannot write {location}: {error.strerror}.") from error
