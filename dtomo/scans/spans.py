"""A stretch of rows, columns or angles, as a user gives it."""

from typing import Any

from dtomo.errors import DtomoError


def span_of(name: str, given: Any, length: int) -> range:
    """'A:B', a slice, a range, a pair or one number, as Python counts: from 0, and without B."""
    try:
        if given is None:
            return range(length)
        ends: Any = [int(end) if end.strip() else None for end in given.split(":")] if isinstance(given, str) else given
        if isinstance(ends, slice | range):
            ends = (ends.start, ends.stop) if ends.step in (None, 1) else ()
        ends = list(ends) if hasattr(ends, "__len__") else [ends]
        start, stop = (ends[0], ends[0] + 1 or None) if len(ends) == 1 else ends
        span = range(length)[start:stop]
    except (TypeError, ValueError):
        raise DtomoError(f"{name} must be START:STOP, as in 0:{length}, not {given!r}.") from None
    if not span or any(abs(end or 0) > length for end in (start, stop)):
        raise DtomoError(f"{name} is {given!r}, but it must be a stretch within 0:{length}.")
    return span
