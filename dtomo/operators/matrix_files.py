"""Matrices and vectors in other programs' files, recognised by content and read whole."""

import gzip
import io
from math import prod
from typing import Any, TypeAlias

import numpy as np
import psutil
import scipy.io
import scipy.sparse

from dtomo.errors import DtomoError, byte_size
from dtomo.operators import matrix_market
from dtomo.operators.clean_matrices import SparseMatrix
from dtomo.store import files
from dtomo.store.ranged_files import open_to_read_through
from dtomo.store.text import Pairs, decode, number_rows

FORMATS = "Matrix Market (also gzipped), .npz, .npy, MATLAB .mat, or a table of numbers as text"

# How the formats begin.
GZIP_MARK = b"\x1f\x8b"
NPY_MARK = b"\x93NUMPY"
ZIP_MARK = b"PK"
HDF5_MARK = b"\x89HDF"
MATLAB_MARK = b"MATLAB"
MATLAB_HEADER_BYTES = 512  # in version 7.3, HDF5 follows them
OPENING_BYTES = 520  # enough to tell the formats apart

Variable: TypeAlias = np.ndarray | SparseMatrix


def read_matrix(location: str, variable: str | None = None) -> Variable:
    """The named variable, or else the file's only matrix, or else the one called A."""
    found = _variables(location, "columns")
    matrices = {name: value for name, value in found.items() if value.ndim == 2 and min(value.shape) > 1}
    if matrices and not variable:
        found = matrices
    matrix = _choose(location, found, variable, usual="A", remedy="variable")
    _require_memory(location, matrix.shape, values=max(matrix.shape, default=1))  # a number for each row, at the least
    return matrix


def read_vectors(location: str, variable: str | None = None, usual: str = "b") -> np.ndarray:
    """Dense values. One column or one row comes back as a vector."""
    found = _variables(location, "ambiguous")
    dense = {name: value for name, value in found.items() if not scipy.sparse.issparse(value) and value.size > 1}
    if dense and not variable:
        found = dense
    chosen = _choose(location, found, variable, usual, remedy=f"{location}:NAME")
    _require_memory(location, chosen.shape, values=prod(chosen.shape))
    values = chosen if isinstance(chosen, np.ndarray) else chosen.toarray()
    values = np.asarray(values)
    if values.ndim == 2 and 1 in values.shape:
        return values.ravel()
    return values


def _require_memory(location: str, shape: tuple[int, ...], values: int) -> None:
    """A sparse format can claim any shape in a few bytes."""
    needed = values * np.dtype(np.float64).itemsize
    if needed > psutil.virtual_memory().total and needed > files.filesystem(location).size(location):
        raise DtomoError(
            f"{location} claims the shape {shape}, which needs {byte_size(needed)}, more than this computer's memory. "
            "Is its header damaged?"
        )


def _choose(location: str, found: dict[str, Variable], variable: str | None, usual: str, remedy: str) -> Variable:
    if variable is None and len(found) == 1:
        return next(iter(found.values()))
    wanted = variable or usual
    if wanted in found:
        return found[wanted]
    if not found:
        raise DtomoError(f"{location} holds no array of numbers.")
    listed = ", ".join(f"{name} {value.shape}" for name, value in found.items())
    problem = f"has no variable {variable!r}" if variable else "holds several arrays"
    raise DtomoError(f"{location} {problem}. It holds {listed}. Name one with {remedy}.")


def _variables(location: str, pairs: Pairs) -> dict[str, Variable]:
    """All arrays of numbers in a file, by name. `pairs` says what "1,5" means in a table."""
    if not files.exists(location):
        raise DtomoError(f"{location} does not exist.")
    try:
        with open_to_read_through(location) as raw:
            is_gzipped = raw.read(len(GZIP_MARK)) == GZIP_MARK
            raw.seek(0)
            file = gzip.GzipFile(fileobj=raw) if is_gzipped else raw
            return _read(file, location, pairs)
    except DtomoError:
        raise
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise DtomoError(f"Cannot read {location}: {error}. Expected {FORMATS}.") from error


def _read(file: io.BufferedIOBase, location: str, pairs: Pairs) -> dict[str, Variable]:
    opening = file.read(OPENING_BYTES)
    file.seek(0)
    if opening.startswith(NPY_MARK):
        return {"array": np.load(file)}
    if opening.startswith(ZIP_MARK):
        return _read_npz(file)
    is_matlab = opening.startswith(MATLAB_MARK)
    if opening.startswith(HDF5_MARK) or opening.startswith(HDF5_MARK, MATLAB_HEADER_BYTES):
        return _read_hdf5(file, by_columns=is_matlab)
    if is_matlab or location.lower().endswith(".mat"):  # version 4 has no mark
        return _numeric(scipy.io.loadmat(file, squeeze_me=False))
    # A tidy Matrix Market file may be large, and is not decoded first.
    if opening.startswith(f"{matrix_market.MARK} ".encode()) and b"\r" not in opening and opening.isascii():
        return {"matrix": matrix_market.read_market(file.read(), location)}

    text = decode(file.read(), location)
    if text.lstrip().lower().startswith(matrix_market.MARK.lower()):
        return {"matrix": matrix_market.read_market(matrix_market.tidied(text), location)}
    _, rows = number_rows(text, location, pairs)
    return {"table": np.array(rows)}


def _read_npz(file: io.BufferedIOBase) -> dict[str, Variable]:
    with np.load(file) as archive:
        if "format" not in archive:  # which SciPy writes for a sparse matrix
            return {name: archive[name] for name in archive}
    file.seek(0)
    return {"matrix": scipy.sparse.load_npz(file)}


def _numeric(contents: dict[str, Any], prefix: str = "") -> dict[str, Variable]:
    """The numeric variables, those inside structs too, as in the SuiteSparse collection's `Problem.A`."""
    found: dict[str, Variable] = {}
    for name, value in contents.items():
        dtype = getattr(value, "dtype", None)
        if dtype is None:  # such as the file's header
            continue
        if dtype.names and value.size == 1:
            struct = value.flat[0]
            found |= _numeric({field: struct[field] for field in dtype.names}, f"{prefix}{name}.")
        elif dtype.kind in "biufc":
            found[prefix + name] = value
    return found


def _read_hdf5(file: io.BufferedIOBase, by_columns: bool) -> dict[str, Variable]:
    """MATLAB 7.3 is HDF5, with arrays stored by columns and sparse ones as groups."""
    import h5py

    found: dict[str, Variable] = {}

    def sparse_matrix(group: h5py.Group) -> SparseMatrix:
        column_starts = group["jc"][()].astype(np.int64)
        # A matrix of zeros has neither of these two.
        values = group["data"][()] if "data" in group else np.zeros(0)
        rows = group["ir"][()] if "ir" in group else np.zeros(0)
        shape = int(group.attrs["MATLAB_sparse"]), len(column_starts) - 1
        return scipy.sparse.csc_array((values, rows.astype(np.int64), column_starts), shape=shape)

    def visit(path: str, item: h5py.Group | h5py.Dataset) -> None:
        # Neither MATLAB's own groups, such as #refs#, nor the parts of a sparse matrix are variables.
        if path.startswith("#") or "MATLAB_sparse" in item.parent.attrs:
            return
        name = path.replace("/", ".")
        if "MATLAB_sparse" in item.attrs:
            found[name] = sparse_matrix(item)
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.attrs.get("MATLAB_class") != b"char":
            values = np.asarray(item[()])
            found[name] = values.T if by_columns else values

    with h5py.File(file, "r") as opened:
        opened.visititems(visit)
    return found
