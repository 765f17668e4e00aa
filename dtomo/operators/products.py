"""`A @ x` for users' arrays: NumPy in and NumPy out, or Dask in and lazy Dask out."""

from collections.abc import Callable, Iterator
from math import prod
from typing import TYPE_CHECKING, Protocol, Self, cast

import numpy as np
from numpy.typing import DTypeLike

from dtomo import recycling
from dtomo.array_checks import real_array
from dtomo.array_types import ArrayInput
from dtomo.blocks import Space, Vector
from dtomo.blocks.cluster import current_executor
from dtomo.blocks.executors import Immediate, Threads
from dtomo.errors import DtomoError
from dtomo.kernels.lanes import CACHE_LINE

if TYPE_CHECKING:
    import dask.array as da
    from dask.typing import Graph


class DaskArray(Protocol):
    """What tells a Dask array from others, for annotations: `dask.array` is slow to import."""

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]: ...

    def __dask_graph__(self) -> "Graph": ...


class LinearMap(Protocol):
    """What `array_product` needs of an `Operator`, whose module imports this one."""

    @property
    def domain(self) -> Space: ...
    @property
    def range(self) -> Space: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def image_shape(self) -> tuple[int, ...]: ...
    @property
    def data_shape(self) -> tuple[int, ...]: ...
    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self: ...
    def cuts(self, threads: int) -> Iterator[Self]: ...
    def forward(self, x: Vector) -> Vector: ...
    def back(self, y: Vector) -> Vector: ...


def is_dask(array: ArrayInput | DaskArray) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def working_dtype(*dtypes: DTypeLike) -> str:
    """float32 if every input is that or narrower, and else float64."""
    for given in dtypes:
        dtype = np.dtype(given)
        if dtype.kind != "f" or dtype.itemsize > 4:
            return "float64"
    return "float32"


def systems_in(name: str, shape: tuple[int, ...], space: Space, image_shape: tuple[int, ...] = ()) -> int | None:
    """The number of columns in an array that is to fill `space`, or None if it is a single vector."""
    full_forms = [space.shape, (space.size,), image_shape or space.shape]
    squeezed_forms = [tuple(length for length in form if length != 1) for form in full_forms]
    forms = full_forms + squeezed_forms
    if shape in forms:
        return None
    if shape[:-1] in forms and shape[-1] > 0:
        return int(shape[-1])
    if len(space.shape) == 1 and len(shape) > 1 and prod(shape) == space.size:
        return None  # a sinogram for a matrix, which knows only the number of its rays
    wanted = " or ".join(str(form) for form in dict.fromkeys(full_forms))
    raise DtomoError(f"{name} has the shape {shape}, but the operator needs {wanted}.")


def array_product(A: LinearMap, values: ArrayInput | DaskArray, *, transposed: bool) -> np.ndarray | DaskArray:
    """A x, or Aᵀ y, with the operator cut to suit the threads at hand."""
    if transposed:
        name = "y in A.T @ y"
        array = real_array(name, values)
        systems = systems_in(name, tuple(array.shape), A.range, A.data_shape)
    else:
        name = "x in A @ x"
        array = real_array(name, values)
        systems = systems_in(name, tuple(array.shape), A.domain, A.image_shape)

    executor = current_executor()
    A = A.for_systems(systems, working_dtype(A.dtype, array.dtype))
    threads = executor.resources().threads
    A = next(A.cuts(threads))
    product: Callable[[Vector], Vector]
    if transposed:
        product = A.back
        source = A.range
        target = A.domain
        natural_shape = A.image_shape
    else:
        product = A.forward
        source = A.domain
        target = A.range
        natural_shape = A.data_shape
    given_axes = len(array.shape) if systems is None else len(array.shape) - 1
    shape = _result_shape(given_axes, source, target, natural_shape) + target.system_axis

    if is_dask(array):
        from dtomo.blocks.dask_arrays import array_of, vector_of

        vector, chunked = vector_of(cast("da.Array", array).reshape(source.array_shape), source)
        return array_of(product(vector), chunked).reshape(shape)
    if isinstance(executor, Threads) and (threads == 1 or len(source.homes) == len(target.homes) == 1):
        executor = Immediate()  # one thread, or one block, gains nothing from tasks
    vector = Vector.load(source, _on_cache_lines(array).reshape(source.array_shape))
    vector = executor.adopt(vector)
    return executor.to_numpy(product(vector)).reshape(shape)


def _on_cache_lines(array: ArrayInput) -> np.ndarray:
    """NumPy begins an array anywhere, and every other load of a vector of systems would then straddle two lines."""
    values = np.asarray(array)
    if values.ndim != 2 or values.nbytes < recycling.LEAST_BYTES or values.ctypes.data % CACHE_LINE == 0:
        return values
    copy = recycling.empty(values.shape, values.dtype)
    copy[...] = values
    return copy


def _result_shape(given_axes: int, source: Space, target: Space, natural_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The result takes the form of the input: flat for flat, and a 2D slice for a 2D sinogram."""
    if given_axes == 1:
        return (target.size,)
    if given_axes < len(source.shape) and target.lane_axis is not None:
        return tuple(length for axis, length in enumerate(natural_shape) if axis != target.lane_axis)
    return natural_shape
