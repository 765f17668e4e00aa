"""What a test problem holds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtomo.errors import positive_number


@dataclass(frozen=True, eq=False)
class Problem:
    """A x = b, which unpacks as `A, b, x`. `augment` holds the extra vectors that suit it, if there are any."""

    A: Any
    b: np.ndarray
    x: np.ndarray
    noise_norm: float = 0.0
    augment: np.ndarray | None = None
    background: float = 0.0

    def __iter__(self) -> Iterator[Any]:
        return iter((self.A, self.b, self.x))

    def with_noise(self, level: float, seed: int = 0) -> "Problem":
        """The same with white noise in b, whose norm is `level` times that of b."""
        noise = np.random.default_rng(seed).standard_normal(self.b.shape)
        norm = positive_number("level", level, or_zero=True) * float(np.linalg.norm(self.b))
        return replace(self, b=self.b + noise * (norm / np.linalg.norm(noise)), noise_norm=norm)


@dataclass(frozen=True, eq=False)
class NonlinearProblem:
    """b = model(x) + noise. `dtomo.sample(p.model, p.b, **p.options)` samples it."""

    model: Callable[[np.ndarray], np.ndarray]
    b: np.ndarray
    x: np.ndarray
    options: dict[str, Any]
