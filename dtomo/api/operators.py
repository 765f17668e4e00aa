"""Making operators, and saving them."""

from typing import Any

import numpy as np

from dtomo.api.options import split
from dtomo.api.places import Place, Staging, Temporary, executor_for
from dtomo.array_checks import finite_array
from dtomo.blocks.cluster import current_executor
from dtomo.errors import DtomoError, one_of, shape_of
from dtomo.geometry import Geometry
from dtomo.operators import Operator
from dtomo.operators.blur import Blur
from dtomo.operators.differences import BOUNDARIES
from dtomo.operators.functions import Functions
from dtomo.operators.line_lengths import line_length_matrix
from dtomo.operators.matrix import Matrix
from dtomo.operators.matrix_sources import make_matrix, of_operator, with_meaning, write_store
from dtomo.operators.products import working_dtype
from dtomo.operators.projectors import grid_for, make_projector
from dtomo.store import files, outputs


def projector(
    geometry: Geometry,
    *,
    volume_shape: Any = None,
    voxel_size: Any = None,
    block_slices: int | None = None,
    **unknown: Any,
) -> Operator:
    """Joseph's projector for a geometry, in float32. `A @ volume` gives projections, and `A.T` is its exact transpose.

    The default volume is (rows, cols, cols), with the pixel scaled to the axis as its voxel.
    """
    split(unknown)
    return make_projector(geometry, grid_for(geometry, volume_shape, voxel_size), block_slices)


def matrix(
    source: Any,
    *,
    block_rows: int | None = None,
    block_columns: int | None = None,
    rays_per_view: int | None = None,
    image_shape: Any = None,
    shape: Any = None,
    variable: str | None = None,
    **unknown: Any,
) -> Matrix:
    """An explicit matrix as an operator.

    `source` is a SciPy, NumPy or Dask matrix; a Matrix Market, .npz, .npy or .mat file (with `variable` if it holds
    several); a store; a list with a function or delayed object for each row block; or one function of (start, stop)
    that builds those rows, with `shape`. Functions run on the workers, so the matrix never exists whole.
    """
    split(unknown)
    if isinstance(source, Operator) and not isinstance(source, Matrix):
        source = of_operator(source, current_executor)
    made = make_matrix(
        source, current_executor, block_rows=block_rows, block_columns=block_columns, shape=shape, variable=variable
    )
    return with_meaning(made, rays_per_view, image_shape)


def ray_matrix(
    starts: Any,
    ends: Any,
    image_shape: Any,
    *,
    cell_size: Any = 1.0,
    rays_per_view: int | None = None,
    block_rows: int | None = None,
    **unknown: Any,
) -> Matrix:
    """The length of each ray in each cell of a 2D or 3D grid, by Siddon's method, built on the workers.

    Rays run from `starts` to `ends`, which are (x, y) or (x, y, z) with the origin in the middle of the grid.
    """
    split(unknown)
    return line_length_matrix(starts, ends, image_shape, cell_size, block_rows, rays_per_view)


def blur(psf: Any, image_shape: Any, *, boundary: str = "dirichlet", **unknown: Any) -> Operator:
    """Convolution with `psf`. Outside the image lie zeros (dirichlet), copies (periodic) or mirror images (neumann)."""
    split(unknown)
    sides, kernel = shape_of("image_shape", np.atleast_1d(image_shape).tolist(), (1, 2, 3)), finite_array("psf", psf)
    if kernel.ndim != len(sides) or not kernel.size:
        raise DtomoError(f"psf must have as many axes as the image {sides}, and has the shape {kernel.shape}.")
    return Blur(kernel, sides, one_of("boundary", boundary, BOUNDARIES))


def as_operator(A: Any) -> Operator:
    if isinstance(A, Operator):
        return A
    if hasattr(A, "matvec"):
        if np.dtype(A.dtype).kind == "c":
            raise DtomoError("The LinearOperator is complex, and dtomo solves real systems.")
        return Functions(A, working_dtype(A.dtype))
    if isinstance(A, Geometry):
        raise DtomoError("A is a geometry. Make an operator of it with dtomo.projector.")
    return matrix(A)


def save_matrix(A: Any, store: Any, *, overwrite: bool = False, **place_options: Any) -> Matrix:
    """Write any operator as CSR row blocks in Zarr, each by a task of its own. Returns the stored matrix."""
    (place,), A, location = split(place_options, Place), as_operator(A), files.absolute(store)
    if getattr(A, "location", None) == location:
        raise DtomoError(f"{location} is where this matrix is read from. Save it under another name.")
    outputs.check(location, overwrite=overwrite)
    A.row_blocks()  # refuses an operator without entries before anything is deleted
    inputs = Temporary(place.scratch or location.rpartition("/")[0])
    with place.connected() as client, outputs.locked(location):
        write_store(Staging(inputs, client).operator(A), location, executor_for(client))
    return matrix(location)
