"""The options of `solve`."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class SolveOptions:
    """Once `api` has checked them, arrays here are NumPy or stored ones in the shape of their space."""

    method: str = "cgls"
    stop: str | None = "auto"
    max_iterations: int | None = None
    noise_norm: Any = None
    tau: float = 1.02
    relaxation: Any = "auto"
    spectral_radius: float | None = None
    bounds: Any = None
    x0: Any = None
    seed: int = 0
    subsets: int | None = None
    order: str | None = None
    approximation: str | None = None
    augment: Any = None
    preconditioner: Any = None
    tikhonov: Any = None
    regularizer: str | None = None
    boundary: str | None = None
    strength: float | None = None
    weights: Any = None
    mask: Any = None
    filter: str | None = None
    truth: Any = None
    streaming: bool | None = None
