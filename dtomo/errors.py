"""The error that a user can correct, and the checks that many options share.

The command line imports this as it starts, so it must not load NumPy.
"""

import math
from collections.abc import Collection, Iterable, Sized
from difflib import get_close_matches
from numbers import Integral, Real
from typing import cast

WARNING = "Warning: "  # how a notice that is a warning begins
_BYTE_UNITS = ("B", "KiB", "MiB", "GiB", "TiB")


class DtomoError(Exception):
    """Something is wrong with the input or the set-up. The message says what, where, and what to do.

    It is raised for whatever the caller can correct, such as a bad option, a damaged file or too little memory.

    Parameters
    ----------
    *args : str
        The message, as for any exception.

    Examples
    --------
    >>> import dtomo
    >>> try:
    ...     dtomo.ParallelBeam([0, 90], (1, 8), pixel_size=-1)
    ... except dtomo.DtomoError as error:
    ...     print(error)
    pixel_size must be a positive number, not -1.
    """


class OutOfReach(DtomoError):
    """An object store has not answered for minutes."""


def out_of_memory(error: MemoryError) -> DtomoError:
    """NumPy's error says how much was asked for. Python's own says nothing."""
    detail = f" ({error})" if str(error) else ""
    return DtomoError(
        f"Out of memory{detail}. Allow the process more, or take less of the data, as with --rows, --columns or --bin."
    )


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is a finite number above zero."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):  # a NumPy scalar, or an array without axes
        value = value.item()
    # Python counts True as a number, but nobody who writes it means one.
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if number > 0 or (or_zero and number == 0):
            return number
    wanted = "zero or a positive number" if or_zero else "a positive number"
    raise DtomoError(f"{name} must be {wanted}, not {value!r}.")


def whole_number(name: str, value: object, *, least: int = 1) -> int:
    """`value` as a Python integer. A float is refused even if it is whole."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DtomoError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def shape_of(name: str, value: object, axes: Collection[int]) -> tuple[int, ...]:
    """`value` as Python integers, whose products cannot overflow. `axes` holds the lengths that it may have."""
    if not isinstance(value, Sized) or len(value) not in axes:
        counts = " or ".join(map(str, axes))
        raise DtomoError(f"{name} must hold {counts} numbers, not {value!r}.")
    lengths = cast(Iterable[object], value)
    return tuple(whole_number(f"Each entry of {name}", length) for length in lengths)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`. The error suggests the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    close = get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise DtomoError(f"Unknown {name} {value!r}.{hint} The choices are: {', '.join(choices)}.")


def byte_size(count: float) -> str:
    """A number of bytes as a message shows it."""
    power = int(math.log(max(count, 1), 1024))
    power = min(power, len(_BYTE_UNITS) - 1)
    decimals = 1 if power else 0
    return f"{count / 1024**power:.{decimals}f} {_BYTE_UNITS[power]}"


def duration(seconds: float) -> str:
    """A time as a message shows it."""
    if seconds > 90 * 60:
        return f"{seconds / 3600:.1f} h"
    if seconds > 99:
        return f"{seconds / 60:.0f} min"
    return f"{seconds:.2g} s"
