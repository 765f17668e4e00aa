"""Whatever a user hands over as a volume, as something to slice, and the grey window that was asked for."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dtomo.array_types import Location
from dtomo.errors import DtomoError
from dtomo.options import parsers
from dtomo.plot.style import Window, grey_range
from dtomo.plot.subjects import ResultLike, Sliceable
from dtomo.store import files
from dtomo.store.finished import RESULTS, Finished

VolumeLike = Sliceable | ResultLike | Location
AskedWindow = str | Sequence[float | str | None] | None


class Shown(NamedTuple):
    array: Sliceable
    voxel_size: Sequence[float] | None
    unit: str | None


def store_behind(subject: object, kinds: tuple[str, ...] = RESULTS) -> Finished:
    """That of a path, or of what `open_volume` returned."""
    location = getattr(subject, "location", subject)
    if not isinstance(location, str | os.PathLike):
        raise DtomoError(f"Expected a result or the path of a store, not a {type(subject).__name__}.")
    return Finished.at(files.absolute(location), kinds)


def opened(volume: VolumeLike) -> Shown:
    """Nothing is loaded."""
    if isinstance(volume, str | os.PathLike):
        finished = store_behind(volume)
        return Shown(finished.level(0), finished.voxel_size(), finished.record.get("unit"))
    record = getattr(volume, "record", {})
    array = volume.x if hasattr(volume, "x") else volume
    if not hasattr(array, "shape"):
        raise DtomoError(f"Expected an array, a result or the path of a store, not a {type(volume).__name__}.")
    return Shown(array, getattr(volume, "voxel_size", record.get("voxel_size")), record.get("unit"))


def one_volume(volume: VolumeLike) -> Sliceable:
    return without_time(opened(volume).array)


def without_time(array: Sliceable) -> Sliceable:
    if len(array.shape) > 3:
        raise DtomoError(
            f"This shows one volume, and the shape is {array.shape}. Of a time series, take a step, "
            "as in dtomo.open_volume(path)[0]."
        )
    return array


def window_for(asked: AskedWindow, *images: np.ndarray) -> Window:
    """Each end is a value, a percentile of the images such as "99%", or None for the usual one."""
    usual = grey_range(*images)
    if asked is None:
        return usual

    def value_of(end: float | str | None, otherwise: float) -> float:
        if isinstance(end, str) and end.endswith("%"):
            return float(np.nanpercentile(np.concatenate([*map(np.ravel, images)]), float(end.removesuffix("%"))))
        return otherwise if end is None else float(end)

    try:
        ends = parsers.window(asked) if isinstance(asked, str) else asked
        low, high = (value_of(end, otherwise) for end, otherwise in zip(ends, usual, strict=True))
    except (TypeError, ValueError):
        raise DtomoError(
            f"window must be (low, high), each a value or a percentile like '99%', not {asked!r}."
        ) from None
    if not -np.inf < low < high < np.inf:
        raise DtomoError(f"window must have low below high, not {asked!r}, which is {low:g} to {high:g}.")
    return Window(low, high)
