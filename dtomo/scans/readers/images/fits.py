"""FITS, in which neutron beamlines keep their frames."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dtomo.array_types import Region
from dtomo.errors import DtomoError
from dtomo.scans.frames import check_size
from dtomo.scans.readers.extras import needing_extra
from dtomo.store.ranged_files import open_binary

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, ImageHDU

SIGNATURE = b"SIMPLE  ="


@contextmanager
def _opened(location: str) -> Iterator["HDUList"]:
    with needing_extra("fits", location):
        from astropy.io import fits

    try:
        with open_binary(location) as file, fits.open(file, memmap=False, ignore_missing_end=True) as units:
            yield units
    except DtomoError:
        raise
    except Exception as error:  # astropy has many ways of failing on a damaged file
        raise DtomoError(f"Cannot read {location}: {error}") from error


def _holds_images(unit: "ImageHDU") -> bool:
    return bool(unit.is_image) and len(unit.shape) >= 2


def _part_of(unit: "ImageHDU", region: Region) -> np.ndarray:
    """Scaled by BSCALE and BZERO. Axes of length one before those of `region` are dropped."""
    leading = (0,) * (len(unit.shape) - len(region))
    return np.asarray(unit.section[(*leading, *region)])


@dataclass(frozen=True)
class Images:
    """The images of one header and data unit, or the single images of several."""

    location: str
    units: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        with _opened(self.location) as units:
            if len(self.units) == 1:
                return _part_of(units[self.units[0]], region)
            return np.stack([_part_of(units[number], region[1:]) for number in self.units[region[0]]])


def images_in(location: str) -> Images:
    with warnings.catch_warnings(action="ignore"), _opened(location) as units:
        numbers = [number for number, unit in enumerate(units) if _holds_images(unit)]
        if not numbers:
            raise DtomoError(f"{location} is a FITS file without an image.")
        first = units[numbers[0]]
        shape = tuple(first.shape)
        while len(shape) > 2 and shape[0] == 1:
            shape = shape[1:]
        check_size((1, *shape)[-3:], location)
        last_value = _part_of(first, tuple(slice(length - 1, length) for length in shape))  # fails if it is cut short

        # Extensions with names of their own, such as a mask and a variance, are not further frames.
        alike = [number for number in numbers if units[number].shape == first.shape]
        names = {units[number].name for number in alike} - {"PRIMARY"}
        is_stack = len(shape) == 2 and len(alike) > 3 and len({name.rstrip("0123456789") for name in names}) == 1
        if is_stack:
            return Images(location, tuple(alike), (len(alike), *shape), last_value.dtype)
        return Images(location, (numbers[0],), shape, last_value.dtype)


def rows_of_image(location: str, rows: slice) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of the file's first image, and some of its rows."""
    with _opened(location) as units:
        unit = next(filter(_holds_images, units))
        return tuple(unit.shape[-2:]), _part_of(unit, (rows, slice(None)))
