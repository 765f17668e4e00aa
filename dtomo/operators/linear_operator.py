"""What every operator offers. `shape`, `dtype`, `@`, `.T`, `to_scipy` and SciPy's products are public."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, NamedTuple, NoReturn, Self, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_types import ArrayInput, ArraySource
from dtomo.blocks import Evaluate, Space, SpaceOrStack, Vector
from dtomo.blocks.nodes import lazy, same
from dtomo.blocks.regions import reshape, reshaped_space
from dtomo.blocks.space import GivenSpace, SpaceKind
from dtomo.errors import DtomoError
from dtomo.kernels.sparse import Rows, stack_rows
from dtomo.operators.products import DaskArray, array_product
from dtomo.operators.sweeps import Sweep

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Restriction = Callable[[Vector], Vector]  # picks a subset's views out of a vector of all views
LazyArray = TypeVar("LazyArray", bound=DaskArray)

GUESSED_SECONDS_A_BYTE = 1e-8  # of a product's input and output, for an operator that knows no better


class RowBlock(NamedTuple):
    """Some consecutive rows of a matrix, not yet built."""

    length: int
    build: Callable[[], Rows]


class Operator(ABC, Generic[SpaceKind]):
    """A linear map A from images x to data b = A x, with its exact transpose.

    `projector`, `matrix`, `ray_matrix` and `blur` make operators, and `solve` takes them. Whether its entries are
    stored or are computed as they are needed, an operator is used like a matrix: `A @ x` is the forward product,
    such as a projection, and `A.T @ y` is the transposed one, such as a back-projection. Up to rounding,

        ⟨A x, y⟩ = ⟨x, Aᵀ y⟩   for all x and y.

    `scipy.sparse.linalg.aslinearoperator(A)` hands it to the solvers of SciPy and PyLops.

    Attributes
    ----------
    shape : tuple of int
        The number of data and the number of unknowns.
    dtype : numpy.dtype
        The type of its numbers.
    T : Transposed
        The transpose, which also has `@`, `shape`, `dtype`, `T` and `to_scipy`.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> A = dtomo.matrix(np.array([[1.0, 2.0, 0.0], [0.0, 1.0, 3.0]]))
    >>> A.shape
    (2, 3)
    >>> A @ np.array([1.0, 1.0, 1.0])
    array([3., 4.])
    >>> A.T @ np.array([1.0, 1.0])
    array([1., 3., 3.])
    """

    __array_ufunc__ = None  # keeps NumPy from taking an operator for an array of one object

    # What a subclass must give. One whose range is a stack of spaces derives from `Operator[StackedSpace]`.

    @property
    @abstractmethod
    def domain(self) -> Space:
        """The space of x."""

    @property
    @abstractmethod
    def range(self) -> SpaceKind:
        """The space of A x."""

    @abstractmethod
    def forward(self, x: Vector) -> Vector[SpaceKind]:
        """A x."""

    @abstractmethod
    def back(self, y: Vector[SpaceKind]) -> Vector:
        """Aᵀ y."""

    @abstractmethod
    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        """This operator on vectors that hold several systems, or of another type, where it has the choice."""

    # The public part.

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A as a matrix: the number of data, and the number of unknowns."""
        return self.range.size, self.domain.size

    @property
    def dtype(self) -> np.dtype:
        """The type of its numbers: float32 or float64. A projector always computes in float32."""
        return np.dtype(self.domain.dtype)

    @property
    def T(self) -> "Transposed[SpaceKind]":
        """The exact transpose, for `A.T @ y`. Nothing is computed or copied to make it."""
        return Transposed(self)

    @overload
    def __matmul__(self, x: Vector) -> Vector[SpaceKind]: ...
    @overload
    def __matmul__(self: "Operator[Space]", x: LazyArray) -> LazyArray: ...
    @overload
    def __matmul__(self: "Operator[Space]", x: ArrayLike | ArraySource) -> np.ndarray: ...
    def __matmul__(self, x: Vector | ArrayInput | DaskArray) -> Vector[SpaceOrStack] | np.ndarray | DaskArray:
        """The product A x. It runs on the current Dask client if there is one, and else on threads.

        Parameters
        ----------
        x : array_like or dask.array.Array
            Real values, in the shape of the image or flat. One more axis at the end holds several images.

        Returns
        -------
        numpy.ndarray or dask.array.Array
            The data: flat if `x` is flat, and else in their own shape, which for a projector is (view, row, column).
            A single slice given in 2D gives a 2D sinogram. For a Dask array the result is a lazy Dask array.

        Examples
        --------
        >>> import numpy as np
        >>> import dtomo
        >>> A = dtomo.projector(dtomo.ParallelBeam([0, 45, 90], (2, 8)))
        >>> (A @ np.ones((2, 8, 8))).shape
        (3, 2, 8)
        >>> (A @ np.ones(128)).shape
        (48,)
        """
        if type(x) is Vector:
            return self.forward(x)
        return array_product(cast("Operator[Space]", self), x, transposed=False)

    def matvec(self: "Operator[Space]", x: ArrayLike) -> np.ndarray:
        """A x for a flat vector, under the name that SciPy's `aslinearoperator` asks for."""
        return self @ np.ravel(x)

    def rmatvec(self: "Operator[Space]", y: ArrayLike) -> np.ndarray:
        """Aᵀ y for a flat vector."""
        return self.T @ np.ravel(y)

    def to_scipy(self) -> "csr_array":
        """The whole matrix as SciPy's CSR, in this process's memory.

        Returns
        -------
        scipy.sparse.csr_array
            A row for each datum and a column for each unknown, both numbered in C order.

        Raises
        ------
        DtomoError
            If the operator gives only its products, as one made of a `LinearOperator` does.

        Examples
        --------
        >>> import dtomo
        >>> A = dtomo.projector(dtomo.ParallelBeam([0], (1, 2)))
        >>> A.to_scipy().toarray().tolist()
        [[1.0, 0.0, 1.0, 0.0], [0.0, 1.0, 0.0, 1.0]]
        """
        matrix = stack_rows([block.build() for block in self.row_blocks()]).to_scipy()
        matrix = matrix.astype(self.dtype)
        matrix.sum_duplicates()
        return matrix

    def _repr_html_(self: "Operator[Space]") -> str:
        from dtomo.plot.cards import operator_card

        return operator_card(self)

    # The entries, for the methods that weigh by them or walk through them.

    def entrywise(self, power: int) -> "Operator[SpaceKind]":
        """The operator whose nonzero entries are |a| ** power, for a power of 0, 1 or 2."""
        self._no_entries()

    def reweighted(self, power: int) -> "Operator[SpaceKind]":
        """This operator with the scale of each row, if it has one, raised to `power`. A scale of zero stays zero."""
        return self

    def subset(self, index: int, count: int) -> tuple["Operator", Restriction]:
        """Every `count`-th view from `index` on, and the function that picks those views out of a vector."""
        self._no_entries()

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        """One pass of Kaczmarz's method over the rows."""
        self._no_entries()

    def row_blocks(self) -> list[RowBlock]:
        """The matrix from top to bottom."""
        self._no_entries()

    def _no_entries(self) -> NoReturn:
        raise DtomoError(
            f"This needs the entries of A, and {self!r} gives only its products. "
            "Pass a matrix, or use method='cgls' or method='landweber'."
        )

    def thin(self) -> "Operator[SpaceKind]":
        """This operator on as few lanes as give all of its row and column sums. `spread` widens those again.

        All systems share one matrix, and in parallel beam so do all slices. Whatever depends on the matrix alone,
        such as its sums or its norm, is then computed and kept for one system and one slice.
        """
        return self.for_systems(at_most_one(self.domain.systems))

    def row_sums(self, power: int = 1) -> Vector[SpaceKind]:
        """The sum of |a| ** power over the nonzero entries of each row."""
        thin = self.thin()
        sums = thin.entrywise(power) @ Vector.full(thin.domain, 1)
        return spread(sums, self.range)

    def column_sums(self, power: int = 1) -> Vector:
        """The sum of |a| ** power over the nonzero entries of each column."""
        thin = self.thin()
        sums = thin.entrywise(power).T @ Vector.full(thin.range, 1)
        return spread(sums, self.domain)

    # What the rows and columns mean.

    @property
    def views(self) -> int:
        """The groups of rows that subsets are made of."""
        return self.range.size

    @property
    def view_ranks(self) -> np.ndarray | None:
        """Each view's place in the order of the angles, if that is not the order of the rows."""
        return None

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape that users know x by. The domain itself may be flat."""
        return self.domain.shape

    @property
    def data_shape(self: "Operator[Space]") -> tuple[int, ...]:
        """The shape that users know b by."""
        return self.range.shape

    def as_image(self, x: Vector) -> Vector:
        """`x` with the axes of the image, and cut to suit them."""
        if self.image_shape == x.space.shape:
            return x
        return reshape(x, reshaped_space(x.space, self.image_shape))

    def as_sinogram(self: "Operator[Space]", y: Vector) -> Vector | None:
        """`y` as (view, row, column) with the rows as lanes, or None if the rows of A have no such meaning."""
        return y if self.range.lane_axis == 1 else None

    # The cut, and what it costs.

    def cuts(self, threads: int) -> Iterator[Self]:
        """This operator cut to keep `threads` busy: the fastest cut first, then ever smaller blocks."""
        yield self

    def worker_cuts(self, workers: int, threads: int) -> Iterator[Self]:
        """Other cuts for these `threads`, in which little passes between the `workers`."""
        yield from ()

    def homes_together(self, workers: int) -> int:
        """How many neighbouring homes should lie on one of these workers."""
        return 1

    def crossing_bytes(self, workers: int) -> int:
        """What passes between that many workers in the two products, as far as the cut bears on it."""
        return 0

    def team_cuts(self, workers: int) -> Iterator[Self]:
        """Its cuts for tasks that each have all threads of a worker. There are none unless the kernels can use them."""
        yield from ()

    def streaming_cuts(self) -> Iterator[Self]:
        """This cut, and finer ones that save memory only where the blocks lie in files."""
        yield self

    def block_pattern(self: "Operator[Space]") -> np.ndarray:
        """For each block of b and block of x, a positive number if the two meet."""
        pattern = np.ones((len(self.range.homes), len(self.domain.homes)))
        if self.domain.lane_axis is None:
            return pattern
        # Slices are independent, and each is seen by its own row of the detector.
        for i, (_, rows, _) in enumerate(self.range.regions):
            for j, (slices, _, _) in enumerate(self.domain.regions):
                if rows != slices:
                    pattern[i, j] = 0
        return pattern

    @property
    def cut(self) -> dict[str, int]:
        """The fields that `cuts` chose, which a checkpoint keeps."""
        return {}

    def with_cut(self, cut: Mapping[str, int | None]) -> Self:
        """This operator with the `cut` that another had."""
        return replace(self, **cut)  # type: ignore[type-var]

    def resident(self, evaluate: Evaluate) -> Self:
        """This operator with its stored blocks read, once, by the workers that will use them."""
        return self

    @property
    def resident_bytes(self) -> int:
        """The memory that those blocks take."""
        return 0

    @property
    def task_bytes(self) -> int:
        """The memory that one product's task needs, its input and output included."""
        return 2 * (self.domain.block_nbytes + self.range.block_nbytes)

    @property
    def wants_a_team(self) -> bool:
        """Whether `team_cuts` are faster than `cuts`, and not only a way to fit."""
        return False

    @property
    def transient_bytes(self) -> int:
        """What the tasks of one product hand to each other."""
        return 0

    @property
    def thin_share(self) -> float:
        """The size of a vector of row or column sums, as a share of a whole one."""
        thin = self.thin().domain
        spread_bytes = thin.nbytes * len(self.domain.homes) / len(thin.homes)  # every home gets a thin block
        return spread_bytes / self.domain.nbytes

    @property
    def product_seconds(self) -> float:
        """Roughly how long one core takes for a product."""
        return GUESSED_SECONDS_A_BYTE * (self.domain.nbytes + self.range.nbytes)


@dataclass(frozen=True, eq=False, repr=False)
class Wrapping(Operator):
    """An operator that has the spaces and the views of the `inner` one that it is made from."""

    inner: Operator

    @property
    def domain(self) -> Space:
        return self.inner.domain

    @property
    def range(self) -> Space:
        return self.inner.range

    @property
    def views(self) -> int:
        return self.inner.views

    @property
    def view_ranks(self) -> np.ndarray | None:
        return self.inner.view_ranks


@dataclass(frozen=True)
class Transposed(Generic[SpaceKind]):
    """The transpose of an operator, as `A.T` gives it.

    Attributes
    ----------
    T : Operator
        The operator itself, so that `A.T.T` is `A`.
    """

    T: Operator[SpaceKind]

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of unknowns, and the number of data."""
        rows, columns = self.T.shape
        return columns, rows

    @property
    def dtype(self) -> np.dtype:
        """The type of the operator."""
        return self.T.dtype

    def matvec(self: "Transposed[Space]", y: ArrayLike) -> np.ndarray:
        """Aᵀ y for a flat vector."""
        return self.T.rmatvec(y)

    def rmatvec(self: "Transposed[Space]", x: ArrayLike) -> np.ndarray:
        """A x for a flat vector."""
        return self.T.matvec(x)

    def to_scipy(self) -> "csr_array":
        """The whole transposed matrix as SciPy's CSR, in this process's memory."""
        return self.T.to_scipy().T.tocsr()

    @overload
    def __matmul__(self, y: Vector[SpaceKind]) -> Vector: ...
    @overload
    def __matmul__(self: "Transposed[Space]", y: LazyArray) -> LazyArray: ...
    @overload
    def __matmul__(self: "Transposed[Space]", y: ArrayLike | ArraySource) -> np.ndarray: ...
    def __matmul__(
        self: "Transposed[SpaceOrStack]", y: Vector[SpaceOrStack] | ArrayInput | DaskArray
    ) -> Vector | np.ndarray | DaskArray:
        """The product Aᵀ y. It runs on the current Dask client if there is one, and else on threads.

        Parameters
        ----------
        y : array_like or dask.array.Array
            Real values, in the shape of the data or flat. One more axis at the end holds several sets of data.

        Returns
        -------
        numpy.ndarray or dask.array.Array
            The image: flat if `y` is flat, and else in its own shape. For a Dask array it is a lazy Dask array.

        Examples
        --------
        >>> import numpy as np
        >>> import dtomo
        >>> A = dtomo.projector(dtomo.ParallelBeam([0, 45, 90], (2, 8)))
        >>> (A.T @ np.ones((3, 2, 8))).shape
        (2, 8, 8)
        """
        if type(y) is Vector:
            return self.T.back(y)
        return array_product(cast("Operator[Space]", self.T), y, transposed=True)


def at_most_one(systems: int | None) -> int | None:
    """The systems of a thin operator. It keeps their axis if there is one, so that its blocks broadcast."""
    return None if systems is None else 1


def spread(thin: Vector[SpaceOrStack], space: GivenSpace) -> Vector[GivenSpace]:
    """A vector of a thin operator as one of `space`. Its blocks keep their single lane, which broadcasts."""
    count = len(thin.blocks)
    if count == len(space.homes):
        return Vector(space, thin.blocks)
    # The thin vector is a single slab, whose parts every slab of `space` repeats.
    return Vector(space, [lazy(same, thin.blocks[home % count], home=home) for home in space.homes])
