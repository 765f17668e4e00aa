"""The error that a user can mend, and the checks that many options share."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


class DtomoError(Exception):
    """Something is wrong with the input or the set-up. The message says what, where, and what to do."""


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not or_zero):
        raise DtomoError(f"{name} must be {'zero or ' if or_zero else ''}a positive number, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DtomoError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def shape_of(name: str, value: Any, axes: Collection[int]) -> tuple[int, ...]:
    """`value` as Python integers, whose products cannot overflow."""
    if not hasattr(value, "__len__") or len(value) not in axes:
        raise DtomoError(f"{name} must hold {' or '.join(map(str, axes))} numbers, not {value!r}.")
    return tuple(whole_number(f"Each entry of {name}", length) for length in value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise DtomoError(f"Unknown {name} {value!r}.{hint} The choices are: {', '.join(choices)}.")


def byte_size(count: float) -> str:
    """A number of bytes as a message shows it."""
    power = min(4, int(math.log(max(count, 1), 1024)))
    return f"{count / 1024**power:.{1 if power else 0}f} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
