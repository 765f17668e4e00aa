"""A call as JSON, so that a service can make its job again after a restart. docs/formats.md describes it.

What is kept is what the user gave, which every later version accepts, and not the job's objects, which change.
"""

import base64
import os
from collections.abc import Callable, Mapping
from math import isfinite

import numpy as np
from scipy import sparse

from dtomo.api.places import with_absolute_places
from dtomo.errors import DtomoError
from dtomo.geometry import ConeBeam, ParallelBeam, VectorGeometry
from dtomo.operators.matrix import Matrix
from dtomo.options.cluster_options import ClusterOptions
from dtomo.options.option import options_in
from dtomo.pipeline.jobs.operator_job import SMALL_BYTES
from dtomo.pipeline.workspace import Destination
from dtomo.service.status import Call
from dtomo.store import files
from dtomo.store.records import Json

GEOMETRIES: dict[str, Callable[..., object]] = {
    kind.__name__: kind for kind in (ParallelBeam, ConeBeam, VectorGeometry)
}
OF_THE_CALLER = {*options_in(ClusterOptions), "callback", "overwrite", "resume"} - {"scratch"}
NUMBERS = "biuf"  # NumPy's kinds


class _NoForm(Exception):
    """JSON has no form for this value."""


def call_of(function: str, given: Mapping[str, object], destination: Destination) -> Call | None:
    """`given` holds the function's inputs and its options, by name. None if one of them cannot be stored."""
    assert destination.output
    kept = {name: value for name, value in given.items() if name not in OF_THE_CALLER}
    if unit := kept.get("unit") or getattr(kept.get("geometry"), "unit", None):  # which its keywords do not hold
        kept["unit"] = unit
    try:
        arguments = {name: encode(value) for name, value in with_absolute_places(kept).items()}
    except _NoForm:
        return None
    return Call(
        function=function,
        arguments=arguments,
        output=destination.output,
        overwrite=destination.overwrite,
        resume=destination.resume,
        choices=destination.choices,
        origin=destination.origin,
    )


def encode(value: object) -> Json:
    """What JSON has no form for becomes an object with one key, which tells its kind."""
    if isinstance(value, os.PathLike):
        return files.absolute(value)
    if isinstance(value, np.generic) and value.dtype.kind in NUMBERS:
        value = value.item()
    if isinstance(value, float) and not isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) is list:
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, slice | range):
        return {type(value).__name__: encode([value.start, value.stop, value.step])}
    if type(value) is dict and all(isinstance(name, str) for name in value):
        return {"dict": {name: encode(item) for name, item in value.items()}}
    if type(value) is np.ndarray and value.dtype.kind in NUMBERS and value.nbytes <= SMALL_BYTES:
        return {"array": [value.dtype.str, list(value.shape), base64.b64encode(value.tobytes()).decode()]}
    if isinstance(value, sparse.sparray | sparse.spmatrix) and value.ndim == 2:
        rows = value.tocsr()
        return {"csr": encode([rows.shape, rows.data, rows.indices, rows.indptr])}
    if isinstance(value, Matrix) and value.location:
        return value.location
    if isinstance(value, ParallelBeam | ConeBeam | VectorGeometry) and type(value) in GEOMETRIES.values():
        return {"geometry": [type(value).__name__, encode(dict(value.keywords()))]}
    raise _NoForm


def decode(document: Json) -> object:
    """It makes only numbers, containers and geometries, whatever the document holds."""
    match document:
        case list():
            return [decode(item) for item in document]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(map(decode, items))
        case {"slice": list(ends)}:
            return slice(*ends)
        case {"range": [int(start), int(stop), int(step)]}:
            return range(start, stop, step)
        case {"dict": dict(items)}:
            return {name: decode(item) for name, item in items.items()}
        case {"array": [str(dtype), list(shape), str(content)]} if np.dtype(dtype).kind in NUMBERS:
            return np.frombuffer(base64.b64decode(content), dtype).reshape(shape).copy()
        case {"csr": [shape, *arrays]}:
            matrix = sparse.csr_array(tuple(map(decode, arrays)), shape=decode(shape))
            matrix.check_format()
            return matrix
        case {"geometry": [str(kind), {"dict": dict(keywords)}]} if kind in GEOMETRIES:
            return GEOMETRIES[kind](**{name: decode(item) for name, item in keywords.items()})
        case dict():
            raise DtomoError(f"The stored job holds a value that this version does not know: {str(document)[:80]}")
    return document
