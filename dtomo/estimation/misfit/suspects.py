"""The faults that the test of the misfit tries. A new one is a line in `SUSPECTS`, and one for each new parameter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dtomo.estimation.misfit.slopes import gradient_of
from dtomo.estimation.misfit.small_scan import SmallScan
from dtomo.geometry.adjusting import Adjustment


class Suspect(NamedTuple):
    cause: str  # a key of `checks.advice.TEXTS`
    parameters: tuple[str, ...]  # of `geometry.adjusting`, or of `CHANGES_OF_THE_VALUES`
    needs_rows: bool = False
    needs_a_cone: bool = False
    field: str | None = None  # the parameter that it has anew in each view, if it has one
    guesses: tuple[Adjustment, ...] = ()  # that are tried first if the misfit is gross


def _either_way(name: str, *sizes: float) -> tuple[Adjustment, ...]:
    return tuple({name: sign * size} for size in sizes for sign in (1, -1))


# Where two fit alike, the one that users meet more often comes first.
SUSPECTS = (
    Suspect("axis", ("center",)),
    Suspect("angle-span", ("span",)),
    Suspect("source-distance", ("fan",), guesses=_either_way("fan", 14)),
    Suspect("source-height", ("center-row",), needs_rows=True, needs_a_cone=True),
    Suspect("axis-lean", ("roll",), needs_rows=True, guesses=_either_way("roll", 12, 30)),
    Suspect("axis-tip", ("tip",), needs_rows=True, guesses=_either_way("tip", 20, 40)),
    Suspect("source-side", ("yaw",), needs_a_cone=True),
    Suspect("drift", ("drift-across", "bend-across")),
    Suspect("drift", ("drift-up", "bend-up"), needs_rows=True),
    Suspect("slip", ("slip-across",)),
    Suspect("slip", ("slip-up",), needs_rows=True),
    Suspect("angle-jump", ("jump", "span")),
    Suspect("uneven-speed", ("speed-sin", "speed-cos", "speed-bend")),
    Suspect("beam-hardening", ("hardening",)),
    Suspect("scatter", ("scatter",)),
    Suspect("changing-object", ("fading", "swelling", "lengthening")),
    Suspect("jitter", (), field="center"),
    Suspect("jitter", (), needs_rows=True, field="drift-up"),
    Suspect("angle-jitter", (), field="jump"),
)

AXIS, SPAN = SUSPECTS[:2]


def suspects_in(scan: SmallScan) -> list[Suspect]:
    """Those that this scan can show."""
    return [each for each in SUSPECTS if each.needs_rows <= scan.has_rows and each.needs_a_cone <= scan.stated.is_cone]


def _swelling(projections: np.ndarray, axis: int) -> np.ndarray:
    """The change if the object grew about its middle, along the columns or the rows, and kept its mass."""
    places = np.arange(projections.shape[axis]).reshape((-1, 1) if axis == 1 else -1)
    weights = projections.clip(0)
    middle = (weights * places).sum(axis=(1, 2), keepdims=True) / (weights.sum(axis=(1, 2), keepdims=True) + 1e-30)
    return -gradient_of((places - middle) * projections)[axis - 1]


# What a fault adds to the projections p of (view, column, row), at times t that run from −1 to 1.
CHANGES_OF_THE_VALUES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "hardening": lambda p, t: -(p**2),
    "scatter": lambda p, t: -np.expm1(p.clip(None, 8)),
    "fading": lambda p, t: -p * t / 2,
    "swelling": lambda p, t: _swelling(p, 1) * t / 2,
    "lengthening": lambda p, t: _swelling(p, 2) * t / 2,
}
