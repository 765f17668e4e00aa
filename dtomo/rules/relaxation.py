"""The step length λ of the next iteration."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from dtomo.rules import History, iterations

STRATEGIES = ("auto", "line", "psi1", "psi2", "psi1mod", "psi2mod")


@dataclass(frozen=True)
class Fixed:
    value: float

    def __call__(self, history: History) -> float:
        return self.value


def line_search(history: History) -> Any:
    """The step that comes nearest to the solution, were the system consistent."""
    return history["line_step"][-1]


@dataclass(frozen=True)
class Psi:
    """Elfving, Nikazad and Hansen's diminishing steps, which bound the error that noise brings in."""

    name: str
    spectral_radius: float

    def __call__(self, history: History) -> float:
        k = iterations(history)
        if k < 2:
            return 2**0.5 / self.spectral_radius
        step = 2 * (1 - zeta(k)) / self.spectral_radius
        if self.name.startswith("psi2"):
            step /= (1 - zeta(k) ** k) ** 2
        return step * {"psi1mod": 2, "psi2mod": 1.5}.get(self.name, 1)


@cache
def zeta(k: int) -> float:
    """The root in (0, 1) of (2k − 1) y^(k−1) − (y^(k−2) + … + y + 1)."""
    from scipy.optimize import brentq

    return float(
        brentq(lambda y: (2 * k - 1) * y ** (k - 1) - (1 - y ** (k - 1)) / (1 - y), 0, 1 - 0.1 / k, xtol=1e-15)
    )


def for_simultaneous(relaxation: str | float, spectral_radius: float | None) -> Any:
    if not isinstance(relaxation, str):
        return Fixed(relaxation)
    if relaxation == "line":
        return line_search
    radius = spectral_radius or 1.0  # zero, for a matrix of zeros, whose steps go nowhere
    return Fixed(1.9 / radius) if relaxation == "auto" else Psi(relaxation, radius)
