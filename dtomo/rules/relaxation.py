"""The step length λ of the next iteration."""

from dataclasses import dataclass
from functools import cache

from dtomo.array_types import PerSystem
from dtomo.rules import History, Schedule, iterations

AUTOMATIC_STEP = 1.9  # over the spectral radius: the iteration converges for anything below 2
PSI_BOOSTS = {"psi1mod": 2, "psi2mod": 1.5}  # the modified strategies take steps this many times as long


@dataclass(frozen=True)
class Fixed:
    """The same value at every step."""

    value: float

    def __call__(self, history: History) -> float:
        return self.value


def line_search(history: History) -> PerSystem:
    """The step that comes nearest to the solution, were the system consistent."""
    return history["line_step"][-1]


@dataclass(frozen=True)
class Psi:
    """Elfving, Nikazad and Hansen's diminishing steps, which bound the error that noise brings in.

    With ρ the spectral radius, the first two steps are √2 / ρ. After them, Ψ₁ takes λₖ = 2 (1 − ζₖ) / ρ, and Ψ₂
    divides that by (1 − ζₖᵏ)².
    """

    name: str
    spectral_radius: float

    def __call__(self, history: History) -> float:
        k = iterations(history)
        if k < 2:
            return 2**0.5 / self.spectral_radius
        step = 2 * (1 - zeta(k)) / self.spectral_radius
        if self.name.startswith("psi2"):
            step /= (1 - zeta(k) ** k) ** 2
        return step * PSI_BOOSTS.get(self.name, 1)


@cache
def zeta(k: int) -> float:
    """The root in (0, 1) of (2k − 1) y^(k−1) − (y^(k−2) + … + y + 1)."""
    from scipy.optimize import brentq

    def polynomial(y: float) -> float:
        geometric_sum = (1 - y ** (k - 1)) / (1 - y)
        return (2 * k - 1) * y ** (k - 1) - geometric_sum

    beyond_the_root = 1 - 0.1 / k  # and short of 1, where the sum's closed form is 0 / 0
    return float(brentq(polynomial, 0, beyond_the_root, xtol=1e-15))


def for_simultaneous(relaxation: str | float, spectral_radius: float | None) -> Schedule:
    """The schedule of a simultaneous method, for a number or for the name of a strategy."""
    if not isinstance(relaxation, str):
        return Fixed(relaxation)
    if relaxation == "line":
        return line_search
    radius = spectral_radius or 1.0  # zero, for a matrix of zeros, whose steps go nowhere
    if relaxation == "auto":
        return Fixed(AUTOMATIC_STEP / radius)
    return Psi(relaxation, radius)
