"""How a method states the memory that it needs. The plan turns these counts into bytes."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Vectors:
    """A number of vectors of x's size, and of b's size."""

    x: float = 0
    b: float = 0

    def __add__(self, other: "Vectors") -> "Vectors":
        return Vectors(self.x + other.x, self.b + other.b)


@dataclass(frozen=True)
class Needs:
    alive: Vectors  # at any one time
    in_a_task: Vectors  # of which one task touches a block each
    products: float = 2  # with A or Aᵀ, in an iteration
    steps: int | None = None  # if they are counted beforehand, and the start costs nothing
    is_direct: bool = False  # it takes no steps, and so has nothing to save
    sweeps_all_of_x: bool = False  # one task holds all of x, and not only a block
    has_parallel_sweeps: bool = False  # it keeps several threads busy even on one block


@dataclass(frozen=True)
class SlabMode:
    """How a method solves each slab by itself, and still gives the whole volume's iterate.

    A "direct" method takes no steps. The steps of a "stationary" one use no sums over the volume, so the slabs need
    only agree on how many to take. A "krylov" method sees nothing of A and b but their bidiagonal form.
    "rounds" are stationary, and so few that a cone's slabs can meet in storage between them.
    """

    kind: Literal["direct", "stationary", "krylov", "rounds"]
    halo: int = 0  # slices on either side that bear on a slab's own
