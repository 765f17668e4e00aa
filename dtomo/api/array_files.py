"""Arrays in files, which a command or an option names."""

import io
import os
import re
from collections.abc import Mapping

import numpy as np

from dtomo.array_types import ArrayInput
from dtomo.errors import DtomoError
from dtomo.operators.matrix_files import read_vectors
from dtomo.options.option import options_in
from dtomo.options.solve_options import SolveOptions
from dtomo.store import files, header
from dtomo.store.arrays import StoredArray

PLAIN_SUFFIXES = (".npy", ".mtx", ".mat", ".txt", ".csv")
ALL_DIGITS = "%.17g"  # enough to read a float64 back as it was


def split_variable(name: str) -> tuple[str, str | None]:
    """FILE:NAME picks a variable of a file, unless a file has that very name."""
    if files.exists(files.absolute(name)):
        return name, None
    match = re.fullmatch(r"(?P<file>.+):(?P<variable>[\w.]+)", name)
    if match is None:
        return name, None
    return match["file"], match["variable"]


def read_array(name: str) -> np.ndarray | StoredArray:
    """A file's array, a Zarr array, or the result of an earlier run."""
    path, variable = split_variable(name)
    location = files.absolute(path)
    if not files.is_folder(location):
        return read_vectors(location, variable)
    if header.peek(location):
        header.read(location, "volume", "solution")  # refuses a store of another kind, or an incomplete one
        return StoredArray(f"{location}/0")
    return StoredArray(location, ours=False)


def with_arrays_read(given: Mapping[str, object]) -> dict[str, object]:
    """The options, with each file that stands for an array in its place."""
    read = dict(given)
    for name, option in options_in(SolveOptions).items():
        words = option.flag.array_unless if option.flag else None
        value = given.get(name)
        if words is None or not isinstance(value, str | os.PathLike) or value in words:
            continue
        text = os.fspath(value)
        is_a_misspelt_word = words and text.isalpha() and not files.exists(files.absolute(text))
        if not is_a_misspelt_word:
            read[name] = read_array(text)
    return read


def check_plain_output(location: str, overwrite: bool) -> None:
    """A file may be overwritten, but never a folder."""
    if files.is_folder(location) or (files.exists(location) and not overwrite):
        remedy = "Choose another name." if overwrite else "Replace it with --overwrite."
        raise DtomoError(f"{location} already exists. {remedy}")


def write_array(location: str, values: ArrayInput) -> None:
    """Write an array in the format that the name's ending says."""
    suffix = os.path.splitext(location)[1].lower()
    content = _file_content(np.asarray(values), suffix)
    try:
        files.write_bytes(location, content)
    except OSError as error:
        raise DtomoError(f"Cannot write {location}: {error.strerror}.") from error


def _file_content(array: np.ndarray, suffix: str) -> bytes:
    import scipy.io

    buffer = io.BytesIO()
    table = array.reshape(len(array), -1)  # for the formats that know only rows and columns
    if suffix == ".npy":
        np.save(buffer, array)
    elif suffix == ".mat":
        scipy.io.savemat(buffer, {"x": array}, oned_as="column")
    elif suffix == ".mtx":
        scipy.io.mmwrite(buffer, table)
    elif suffix == ".csv":
        np.savetxt(buffer, table, ALL_DIGITS, delimiter=",")
    else:
        np.savetxt(buffer, table, ALL_DIGITS, delimiter=" ")
    return buffer.getvalue()
