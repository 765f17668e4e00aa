"""The options of `open_scan`."""

from dataclasses import dataclass
from typing import Any

from dtomo.errors import DtomoError


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    geometry: Any = None
    angles: Any = None
    endpoint: bool = False
    angle_unit: str | None = None
    angle_rows: Any = None
    angle_column: int | None = None
    flats: Any = None
    darks: Any = None
    signal: str | None = None
    data_path: str | None = None
    flats_path: str | None = None
    darks_path: str | None = None
    angles_path: str | None = None
    image_key_path: str | None = None
    tilt_axis: str | None = None
    pixel_size: float | None = None
    unit: str | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    center_row: float | None = None
    direction: str | None = None
    rows: Any = None
    columns: Any = None
    bin: int = 1
    remove_outliers: bool = False
    remove_rings: bool = False
    paganin: float | None = None
    energy: float | None = None
    propagation_distance: float | None = None
    align: bool = False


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
