"""A stretch of rows, columns or angles, as a user gives it."""

import operator
from collections.abc import Collection, Sequence

from dtomo.errors import DtomoError
from dtomo.options.scan_options import Span

Box = str | Sequence[Span | None] | None  # as `--region` gives it


def span_of(name: str, given: Span | None, length: int, *, takes_a_step: bool = False) -> range:
    """The part of `range(length)` that is meant. Unlike a slice, it may not be empty or reach beyond the ends."""
    if given is None:
        return range(length)
    try:
        stretch = given
        step = 1
        if takes_a_step:
            stretch, step = _without_its_step(given)
        start, stop = _ends(stretch)
        span = range(length)[start:stop:step]
    except (TypeError, ValueError):
        raise DtomoError(f"{name} must be START:STOP, as in 0:{length}, not {given!r}.") from None
    reaches_beyond = any(end is not None and abs(end) > length for end in (start, stop))
    if not span or reaches_beyond:
        raise DtomoError(f"{name} is {given!r}, but it must be a stretch within 0:{length}.")
    return span


def _without_its_step(given: Span) -> tuple[Span, int]:
    step = 1
    if isinstance(given, slice | range):
        step = given.step or 1
        given = slice(given.start, given.stop)
    elif isinstance(given, str) and given.count(":") == 2:
        given, _, last = given.rpartition(":")
        step = int(last)
    if step < 1:
        raise ValueError("a step goes forward")
    return given, step


def _ends(given: Span) -> tuple[int | None, int | None]:
    """Raises a TypeError or a ValueError for what is no span."""
    if isinstance(given, slice | range):
        if given.step not in (None, 1):
            raise ValueError("a span has no step")
        return given.start, given.stop

    ends: list[int | None]
    if isinstance(given, str):
        ends = [int(end) if end.strip() else None for end in given.split(":")]
    elif isinstance(given, Collection):
        ends = list(given)
    else:
        ends = [operator.index(given)]

    if len(ends) != 1:
        start, stop = ends
        return start, stop
    (only,) = ends
    if only is None:
        raise ValueError("a span needs a number or a colon")
    if only == -1:  # -1:0 would be empty
        return only, None
    return only, only + 1


def box_of(region: Box, shape: tuple[int, ...]) -> list[range]:
    """Axes that are left out at the end are whole."""
    spans: list[Span | None]
    if isinstance(region, str):
        spans = [span.strip() or None for span in region.strip("[]() ").split(",")]
    elif isinstance(region, Sequence) and not isinstance(region, range):
        spans = list(region)
    else:
        spans = [region]
    if len(spans) > len(shape):
        raise DtomoError(f"--region must be Z,Y,X, as in 0:{shape[0]},0:{shape[1]},0:{shape[2]}, not {region!r}.")
    spans += [None] * (len(shape) - len(spans))
    return [
        span_of(f"The {axis} of --region", span, length) for axis, span, length in zip("zyx", spans, shape, strict=True)
    ]
