"""What the options `roll` and `beam_hardening` accept."""

from collections.abc import Iterable
from math import isfinite
from numbers import Real

from dtomo.errors import DtomoError

LARGEST_ROLL = 45  # degrees. Beyond it the axis is nearer to horizontal.


def _finite(value: object) -> float | None:
    if getattr(value, "shape", None) == () and hasattr(value, "item"):  # a NumPy scalar, or an array without axes
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool) and isfinite(value):
        return float(value)
    return None


def roll_angle(name: str, value: object) -> float:
    degrees = _finite(value)
    if degrees is None or abs(degrees) > LARGEST_ROLL:
        raise DtomoError(
            f"{name} must be an angle from -{LARGEST_ROLL} to {LARGEST_ROLL} degrees, not {value!r}. "
            "For an axis that runs across the images, give --tilt-axis horizontal."
        )
    return degrees


def polynomial_or_auto(name: str, value: object) -> tuple[float, ...] | str | None:
    """The coefficients of p, p², …, or "auto". True and False switch the search on and off."""
    if value is False:
        return None
    if value is True or (isinstance(value, str) and value == "auto"):
        return "auto"
    given = [value]
    if isinstance(value, Iterable) and not isinstance(value, str) and _finite(value) is None:
        given = list(value)
    coefficients = [number for number in map(_finite, given) if number is not None]
    if not given or len(coefficients) < len(given):
        raise DtomoError(f"{name} must be auto, or the coefficients of p, p², …, such as 1,0.1, not {value!r}.")
    if len(coefficients) == 1:
        return 1.0, coefficients[0]
    if coefficients[0] <= 0:
        raise DtomoError(
            f"{name} begins with the coefficient of p, which must be positive, not {coefficients[0]:g}. "
            "There is no constant term, since air stays zero."
        )
    return tuple(coefficients)
