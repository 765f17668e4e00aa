"""Making operators, and saving them."""

from posixpath import dirname
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from dtomo.api.requests.connection import Connection, executor_for
from dtomo.api.requests.fitting import as_operator
from dtomo.api.requests.staging import ScratchStaging
from dtomo.api.temporary import Temporary
from dtomo.array_checks import finite_array
from dtomo.array_types import Location, ShapeLike
from dtomo.blocks.cluster import current_executor
from dtomo.errors import DtomoError, one_of, shape_of
from dtomo.geometry import Geometry
from dtomo.operators import Operator
from dtomo.operators.blur import Blur
from dtomo.operators.choosing import grid_for, make_projector
from dtomo.operators.line_lengths import line_length_matrix
from dtomo.operators.matrix import Matrix, with_meaning
from dtomo.operators.matrix_sources import OperatorLike, make_matrix
from dtomo.operators.projector import Projector
from dtomo.operators.stored_matrices import write_store
from dtomo.options.keywords import ProjectorKeywords, SaveMatrixKeywords
from dtomo.options.matrix_options import MatrixOptions, RowOptions
from dtomo.options.option import checked
from dtomo.options.output_options import OverwriteOption
from dtomo.options.run_options import BOUNDARIES
from dtomo.options.signatures import with_options, with_options_defaulting_to
from dtomo.store import files, outputs, replacing

PROJECTOR_DEFAULTS = {"model": "joseph"}  # whose matrix can be looked at, and which every method can use


@with_options_defaulting_to(PROJECTOR_DEFAULTS)
def projector(geometry: Geometry, **options: Unpack[ProjectorKeywords]) -> Projector:
    """The projector for a geometry, in float32. It follows Joseph's model unless `model` says otherwise.

    Parameters
    ----------
    geometry : ParallelBeam, ConeBeam or VectorGeometry
        Where the rays go.

    Returns
    -------
    Operator
        `A @ volume` gives the projections, and `A.T` is its exact transpose. The volume is (rows, columns, columns)
        unless `volume_shape` says otherwise.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> A = dtomo.projector(dtomo.ParallelBeam(angles_deg=[0, 90], detector_shape=(1, 4)))
    >>> (A @ np.ones((1, 4, 4))).tolist()
    [[[4.0, 4.0, 4.0, 4.0]], [[4.0, 4.0, 4.0, 4.0]]]
    """
    chosen = checked(ProjectorKeywords, {**PROJECTOR_DEFAULTS, **options})
    grid = grid_for(geometry, chosen["volume_shape"], chosen["voxel_size"])
    return make_projector(geometry, grid, chosen["block_slices"], chosen["model"])


@with_options
def matrix(source: OperatorLike, **options: Unpack[MatrixOptions]) -> Matrix:
    """An explicit matrix as an operator, cut into blocks.

    Parameters
    ----------
    source : matrix, str, path, list or function
        A SciPy, NumPy or Dask matrix; a Matrix Market, .npz, .npy or .mat file; a store; another operator; a list
        with a function or a delayed object for each row block; or one function of (start, stop) that builds those
        rows, with the option `shape`. Functions run on the workers, so that the matrix never exists whole.

    Returns
    -------
    Operator
        It solves in float64, unless it and the data are both float32.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> A = dtomo.matrix(np.diag([1.0, 2.0, 3.0]), block_rows=2)
    >>> (A @ np.ones(3)).tolist()
    [1.0, 2.0, 3.0]
    """
    chosen = checked(MatrixOptions, options)
    made = make_matrix(
        source,
        current_executor,
        block_rows=chosen["block_rows"],
        block_columns=chosen["block_columns"],
        shape=chosen["shape"],
        variable=chosen["variable"],
    )
    return with_meaning(made, chosen["rays_per_view"], chosen["image_shape"])


@with_options
def ray_matrix(
    starts: ArrayLike,
    ends: ArrayLike,
    image_shape: ShapeLike,
    *,
    cell_size: ArrayLike = 1.0,
    **options: Unpack[RowOptions],
) -> Matrix:
    """The length of each ray in each cell of a 2D or 3D grid, by Siddon's method, built on the workers.

    Parameters
    ----------
    starts, ends : array_like
        A point (x, y) or (x, y, z) for each ray, with the origin in the middle of the grid.
    image_shape : tuple of int
        The cells along (y, x) or (z, y, x).
    cell_size : float or array_like, default 1.0
        One size, or one for each axis.

    Returns
    -------
    Operator
        With a row for each ray.

    Examples
    --------
    >>> import dtomo
    >>> A = dtomo.ray_matrix([[-1, 0.5]], [[1, 0.5]], (2, 2))
    >>> A.to_scipy().toarray().tolist()
    [[1.0, 1.0, 0.0, 0.0]]
    """
    chosen = checked(RowOptions, options)
    return line_length_matrix(starts, ends, image_shape, cell_size, chosen["block_rows"], chosen["rays_per_view"])


@with_options
def blur(psf: ArrayLike, image_shape: ShapeLike | int, *, boundary: str = "dirichlet") -> Operator:
    """Convolution with a point spread function.

    Parameters
    ----------
    psf : array_like
        With as many axes as the image. Its middle is at the index shape // 2.
    image_shape : int or tuple of int
        Of one, two or three axes.
    boundary : {"dirichlet", "periodic", "neumann"}, default "dirichlet"
        What lies outside the image: zeros, copies of it, or mirror images.

    Returns
    -------
    Operator
        A square one, which is one block.

    Examples
    --------
    >>> import dtomo
    >>> A = dtomo.blur([0.25, 0.5, 0.25], 3)
    >>> (A @ [4.0, 4.0, 4.0]).round(6).tolist()
    [3.0, 4.0, 3.0]
    """
    sides = shape_of("image_shape", np.atleast_1d(image_shape).tolist(), (1, 2, 3))
    kernel = finite_array("psf", psf)
    if kernel.ndim != len(sides) or not kernel.size:
        raise DtomoError(f"psf must have as many axes as the image {sides}, and has the shape {kernel.shape}.")
    return Blur(kernel, sides, one_of("boundary", boundary, BOUNDARIES))


@with_options
def save_matrix(A: OperatorLike, store: Location, **options: Unpack[SaveMatrixKeywords]) -> Matrix:
    """Write any operator as CSR row blocks in Zarr, each by a task of its own.

    Parameters
    ----------
    A : Operator or matrix
        An operator that knows its entries, or anything that `matrix` takes.
    store : str or path
        Where it goes.

    Returns
    -------
    Operator
        The stored matrix, whose blocks the workers read themselves.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> dtomo.save_matrix(np.eye(6), "eye.zarr").shape
    (6, 6)
    """
    connection = Connection.of(options)
    operator = as_operator(A)
    location = files.absolute(store)
    if isinstance(operator, Matrix) and operator.location == location:
        raise DtomoError(f"{location} is where this matrix is read from. Save it under another name.")
    outputs.check(location, **checked(OverwriteOption, options))
    operator.row_blocks()  # refuses an operator without entries before anything is deleted
    inputs = Temporary(connection.scratch or dirname(location))
    with connection.connected() as client, replacing.in_one_go(location) as folder:
        write_store(ScratchStaging(inputs, client).operator(operator), folder, executor_for(client), store=location)
    return matrix(location)
