"""What is decided for a whole scan before it is solved, so that all its slabs take the same steps."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The pilot's findings. Without any, a method goes by the noise level, as it does for a matrix."""

    iterations: int | None = None  # at which stop="auto" ends a run at the latest
    is_confined: bool = False  # to the voxels that all views see

    # Of total variation.
    strength: float | None = None
    corner: float = 0.0
    step_length: float | None = None
