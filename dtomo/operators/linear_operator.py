"""What every operator offers. `shape`, `dtype`, `@`, `.T` and `to_scipy` are public, and the rest is not."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np

from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import lazy, same
from dtomo.blocks.regions import reshape, reshaped_space
from dtomo.errors import DtomoError
from dtomo.kernels.sparse import Rows, stack_rows
from dtomo.operators.products import array_product
from dtomo.operators.sweeps import Sweep

Restriction = Callable[[Vector], Vector]


class Operator(ABC):
    """A linear map from `domain` to `range`, with its exact transpose."""

    __array_ufunc__ = None

    @property
    @abstractmethod
    def domain(self) -> Space: ...

    @property
    @abstractmethod
    def range(self) -> Any: ...

    @abstractmethod
    def forward(self, x: Vector) -> Vector: ...

    @abstractmethod
    def back(self, y: Vector) -> Vector: ...

    @abstractmethod
    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        """This operator on vectors that hold several systems, or of another type, where it has the choice."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.range.size, self.domain.size

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.domain.dtype)

    @property
    def T(self) -> "Transposed":
        return Transposed(self)

    def __matmul__(self, x: Any) -> Any:
        return self.forward(x) if type(x) is Vector else array_product(self, x, transposed=False)

    def to_scipy(self) -> Any:
        """The whole matrix as SciPy's CSR, in this process's memory."""
        matrix = stack_rows([build() for _, build in self.row_blocks()]).to_scipy().astype(self.dtype)
        matrix.sum_duplicates()
        return matrix

    def _repr_html_(self) -> str:
        from dtomo.plot.cards import operator_card

        return operator_card(self)

    # The entries, for the methods that weigh by them or walk through them.

    def entrywise(self, power: int) -> "Operator":
        """The operator whose nonzero entries are |a| ** power, for a power of 0, 1 or 2."""
        self._no_entries()

    def reweighted(self, power: int) -> "Operator":
        """This operator with the scale of each row, if it has one, raised to `power`. A scale of zero stays zero."""
        return self

    def subset(self, index: int, count: int) -> tuple["Operator", Restriction]:
        """Every `count`-th view from `index` on, and the function that picks those views out of a vector."""
        self._no_entries()

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        """One pass of Kaczmarz's method over the rows."""
        self._no_entries()

    def row_blocks(self) -> list[tuple[int, Callable[[], Rows]]]:
        """The matrix from top to bottom: the number of rows in each block, and a function that builds it."""
        self._no_entries()

    def _no_entries(self) -> NoReturn:
        raise DtomoError(
            f"This needs the entries of A, and {self!r} gives only its products. "
            "Pass a matrix, or use method='cgls' or method='landweber'."
        )

    def thin(self) -> "Operator":
        """This operator on as few lanes as give all of its row and column sums. `spread` widens those again."""
        return self.for_systems(self.domain.systems and 1)

    def row_sums(self, power: int = 1) -> Vector:
        thin = self.thin()
        return spread(thin.entrywise(power) @ Vector.full(thin.domain, 1), self.range)

    def column_sums(self, power: int = 1) -> Vector:
        thin = self.thin()
        return spread(thin.entrywise(power).T @ Vector.full(thin.range, 1), self.domain)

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
        return self.domain.shape

    @property
    def data_shape(self) -> tuple[int, ...]:
        return self.range.shape

    def as_image(self, x: Vector) -> Vector:
        """`x` with the axes of the image, and cut to suit them."""
        return x if self.image_shape == x.space.shape else reshape(x, reshaped_space(x.space, self.image_shape))

    def as_sinogram(self, y: Vector) -> Vector | None:
        """`y` as (view, row, column) with the rows as lanes, or None if the rows of A have no such meaning."""
        return y if self.range.lane_axis == 1 else None

    # The cut, and what it costs.

    def cuts(self, threads: int) -> Iterator[Self]:
        """This operator cut to keep `threads` busy: the fastest cut first, then ever smaller blocks."""
        yield self

    def block_pattern(self) -> np.ndarray:
        """For each block of b and block of x, a positive number if the two meet."""
        if self.domain.lane_axis is None:
            return np.ones((len(self.range.homes), len(self.domain.homes)))
        return np.array([[float(b[1] == x[0]) for x in self.domain.regions] for b in self.range.regions])

    @property
    def cut(self) -> dict[str, int]:
        """The fields that `cuts` chose, which a checkpoint keeps."""
        return {}

    def resident(self, evaluate: Callable[[Any], Any]) -> Self:
        """This operator with its stored blocks read, once, by the workers that will use them."""
        return self

    @property
    def resident_bytes(self) -> int:
        return 0

    @property
    def task_bytes(self) -> int:
        """The memory that one product's task needs, its input and output included."""
        return 2 * (self.domain.block_nbytes + self.range.block_nbytes)

    @property
    def transient_bytes(self) -> int:
        """What the tasks of one product hand to each other."""
        return 0

    @property
    def thin_share(self) -> float:
        """The size of a vector of row or column sums, as a share of a whole one."""
        return self.thin().domain.nbytes * len(self.domain.homes) / len(self.thin().domain.homes) / self.domain.nbytes

    @property
    def product_seconds(self) -> float:
        """Roughly how long one core takes for a product."""
        return 1e-8 * (self.domain.nbytes + self.range.nbytes)


@dataclass(frozen=True)
class Transposed:
    T: Operator

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.T.shape[1], self.T.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.T.dtype

    def to_scipy(self) -> Any:
        return self.T.to_scipy().T.tocsr()

    def __matmul__(self, y: Any) -> Any:
        return self.T.back(y) if type(y) is Vector else array_product(self.T, y, transposed=True)


def spread(thin: Vector, space: Any) -> Vector:
    """A vector of a thin operator as one of `space`. Its blocks keep their single lane, which broadcasts."""
    if len(thin.blocks) == len(space.homes):
        return Vector(space, thin.blocks)
    return Vector(space, [lazy(same, thin.blocks[home % len(thin.blocks)], home=home) for home in space.homes])
