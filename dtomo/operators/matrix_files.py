"""Matrices and vectors in other programs' files, recognised by content and read whole."""

import gzip
import io
import re
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from dtomo.errors import DtomoError
from dtomo.store import files
from dtomo.store.text import Pairs, decode, number_rows

FORMATS = "Matrix Market (also gzipped), .npz, .npy, MATLAB .mat, or a table of numbers as text"


def read_matrix(location: str, variable: str | None = None) -> Any:
    found = _variables(location, "columns")
    matrices = {name: value for name, value in found.items() if value.ndim == 2 and min(value.shape) > 1}
    return _choose(location, found if variable else matrices or found, variable, "A", "variable")


def read_vectors(location: str, variable: str | None = None, usual: str = "b") -> np.ndarray:
    """Dense values. One column or one row comes back as a vector."""
    found = _variables(location, "ambiguous")
    dense = {name: v for name, v in found.items() if not scipy.sparse.issparse(v) and v.size > 1}
    values = _choose(location, found if variable else dense or found, variable, usual, f"{location}:NAME")
    values = values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _choose(location: str, found: dict[str, Any], variable: str | None, usual: str, remedy: str) -> Any:
    if variable is None and len(found) == 1:
        return next(iter(found.values()))
    if (variable or usual) in found:
        return found[variable or usual]
    if not found:
        raise DtomoError(f"{location} holds no array of numbers.")
    listed = ", ".join(f"{name} {value.shape}" for name, value in found.items())
    problem = f"has no variable {variable!r}" if variable else "holds several arrays"
    raise DtomoError(f"{location} {problem}. It holds {listed}. Name one with {remedy}.")


def _variables(location: str, pairs: Pairs) -> dict[str, Any]:
    if not files.exists(location):
        raise DtomoError(f"{location} does not exist.")
    try:
        with files.filesystem(location).open(location, "rb") as raw:
            is_gzipped = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            return _read(gzip.GzipFile(fileobj=raw) if is_gzipped else raw, location, pairs)
    except DtomoError:
        raise
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise DtomoError(f"Cannot read {location}: {error}. Expected {FORMATS}.") from error


def _read(file: Any, location: str, pairs: Pairs) -> dict[str, Any]:
    start = file.read(520)
    file.seek(0)
    if start.startswith(b"\x93NUMPY"):
        return {"array": np.load(file)}
    if start.startswith(b"PK"):
        with np.load(file) as archive:
            if "format" not in archive:
                return {name: archive[name] for name in archive}
        file.seek(0)
        return {"matrix": scipy.sparse.load_npz(file)}
    if b"\x89HDF" in (start[:4], start[512:516]):
        return _read_hdf5(file, by_columns=start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB") or location.lower().endswith(".mat"):
        return _numeric(scipy.io.loadmat(file, squeeze_me=False))
    if start.startswith(b"%%MatrixMarket ") and b"\r" not in start and start.isascii():
        return {"matrix": _market(file, location)}
    text = decode(file.read(), location)
    if text.lstrip().lower().startswith("%%matrixmarket"):
        plain = re.sub(r"\r\n?", "\n", "%%MatrixMarket" + text.lstrip()[14:]).replace("\xa0", " ")
        return {"matrix": _market(io.BytesIO(plain.encode()), location)}
    return {"table": np.array(number_rows(text, location, pairs)[1])}


def _market(file: Any, location: str) -> Any:
    """SciPy's reader stops a number at a character that it does not know, and so would take 1,5 for 1."""
    text = file.read()
    body = re.sub(rb"(?m)^\s*%.*\n", b"", text[: 1 << 20]) + text[1 << 20 :]
    if stray := body.translate(None, b"0123456789+-.eE \t\r\nnaifNAIF"):
        line = text.count(b"\n", 0, len(text) - len(body) + body.index(stray[:1])) + 1
        raise DtomoError(
            f"Line {line} of {location} holds {stray[:1].decode('latin-1')!r}, which Matrix Market does not allow."
        )
    return scipy.io.mmread(io.BytesIO(text.rstrip() + b"\n"))


def _numeric(contents: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The numeric variables, those inside structs too, as in the SuiteSparse collection's `Problem.A`."""
    found: dict[str, Any] = {}
    for name, value in contents.items():
        dtype = getattr(value, "dtype", np.dtype(object))
        if dtype.names and value.size == 1:
            found |= _numeric({field: value.flat[0][field] for field in dtype.names}, f"{prefix}{name}.")
        elif dtype.kind in "biufc":
            found[prefix + name] = value
    return found


def _read_hdf5(file: Any, by_columns: bool) -> dict[str, Any]:
    """MATLAB 7.3 is HDF5, with arrays stored by columns and sparse ones as groups."""
    import h5py

    found: dict[str, Any] = {}

    def visit(path: str, item: Any) -> None:
        name = path.replace("/", ".")
        if path.startswith("#") or "MATLAB_sparse" in item.parent.attrs:
            return
        if "MATLAB_sparse" in item.attrs:
            starts = item["jc"][()].astype(np.int64)
            values, rows = (item[part][()] if part in item else np.zeros(0) for part in ("data", "ir"))
            shape = int(item.attrs["MATLAB_sparse"]), len(starts) - 1
            found[name] = scipy.sparse.csc_array((values, rows.astype(np.int64), starts), shape=shape)
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.attrs.get("MATLAB_class") != b"char":
            found[name] = np.asarray(item[()]).T if by_columns else np.asarray(item[()])

    with h5py.File(file, "r") as opened:
        opened.visititems(visit)
    return found
