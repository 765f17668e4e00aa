"""`A @ x` for users' arrays: NumPy in and NumPy out, or Dask in and lazy Dask out."""

from typing import Any

import numpy as np

from dtomo.blocks import Space, Vector
from dtomo.blocks.cluster import current_executor
from dtomo.blocks.executors import Immediate, Threads
from dtomo.errors import DtomoError


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def real_array(name: str, values: Any) -> Any:
    """A NumPy, Dask or stored array of real numbers. Nothing is loaded or copied."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise DtomoError(f"{name} is a masked array. Fill it, and leave rays out with a zero in the option mask.")
    try:
        array = values if hasattr(values, "chunks") else np.asarray(values)
    except ValueError as error:
        raise DtomoError(f"{name} must be an array of real numbers: {error}") from error
    if np.dtype(array.dtype).kind not in "biuf":
        raise DtomoError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    return array


def working_dtype(*dtypes: Any) -> str:
    """float32 if every input is that or narrower, and else float64."""
    return "float32" if all(np.dtype(d).kind == "f" and np.dtype(d).itemsize <= 4 for d in dtypes) else "float64"


def systems_in(name: str, shape: tuple[int, ...], space: Space, image_shape: tuple[int, ...] = ()) -> int | None:
    """The number of columns in an array that is to fill `space`, or None if it is a single vector."""
    forms = [space.shape, (space.size,), image_shape or space.shape]
    forms += [tuple(length for length in form if length != 1) for form in forms]
    if shape in forms:
        return None
    if shape[:-1] in forms and shape[-1] > 0:
        return int(shape[-1])
    if len(space.shape) == 1 and len(shape) > 1 and int(np.prod(shape)) == space.size:
        return None  # a sinogram for a matrix, which knows only the number of its rays
    wanted = " or ".join(map(str, dict.fromkeys(forms[:3])))
    raise DtomoError(f"{name} has the shape {shape}, but the operator needs {wanted}.")


def array_product(A: Any, values: Any, *, transposed: bool) -> Any:
    name = "y in A.T @ y" if transposed else "x in A @ x"
    array = real_array(name, values)
    given = A.range if transposed else A.domain
    systems = systems_in(name, tuple(array.shape), given, A.data_shape if transposed else A.image_shape)
    executor = current_executor()
    A = next(A.for_systems(systems, working_dtype(A.dtype, array.dtype)).cuts(executor.resources().threads))
    source, target, product = (A.range, A.domain, A.back) if transposed else (A.domain, A.range, A.forward)

    # The result takes the form of the input: flat for flat, and a 2D slice for a 2D sinogram.
    form = tuple(array.shape[: None if systems is None else -1])
    shape = A.image_shape if transposed else A.data_shape
    if len(form) == 1:
        shape = (target.size,)
    elif len(form) < len(source.shape) and target.lane_axis is not None:
        shape = tuple(length for axis, length in enumerate(shape) if axis != target.lane_axis)
    shape += target.system_axis

    if is_dask(array):
        from dtomo.blocks.dask_arrays import array_of, vector_of

        vector, chunked = vector_of(array.reshape(source.array_shape), source)
        return array_of(product(vector), chunked).reshape(shape)
    if isinstance(executor, Threads) and len(source.homes) == len(target.homes) == 1:
        executor = Immediate()
    vector = executor.adopt(Vector.load(source, np.asarray(array).reshape(source.array_shape)))
    return executor.to_numpy(product(vector)).reshape(shape)
