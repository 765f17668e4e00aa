"""What is decided for a whole scan before it is solved, so that all its slabs take the same steps."""

from collections.abc import Sequence
from dataclasses import dataclass

from dtomo.operators import Operator
from dtomo.operators.projector import Projector


@dataclass(frozen=True)
class Tuning:
    """The pilot's findings. Without any, a method goes by the noise level, as it does for a matrix."""

    iterations: int | None = None  # at which stop="auto" ends a run at the latest
    expected_iterations: int | None = None  # at which it will probably end, which the residual may make sooner
    has_seen_a_turn: bool = False  # held-out views got worse after those iterations, and not merely no better
    replaces_the_level: bool = False  # the run takes those iterations, even if it passes the noise level before
    noise_spread: float = 1.0  # the noise against what is read, which is less if neighbouring columns share it
    object_reach: Sequence[float] | None = None  # the pixels left and right of the axis that hold all of the object
    start_blur: float | None = None  # pixels: the run starts from an FBP with this Gaussian, which beat its iterates
    hint: str | None = None  # for the user, if another method would do better

    # Of total variation.
    strength: float | None = None
    rounds: int = 0  # without any, the primal-dual method takes `iterations` steps
    step_length: float | None = None  # of the primal-dual method
    object_value: float | None = None  # a typical one, which rounds measure the strength against


UNTUNED = Tuning()


def is_one_circular_scan(A: Operator) -> bool:
    """Whether a pilot can be run for it."""
    return isinstance(A, Projector) and A.geometry.circular is not None and A.systems is None
