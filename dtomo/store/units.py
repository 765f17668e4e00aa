"""Units as files spell them."""

import re
from typing import Any

import numpy as np

METERS = {
    "angstrom": 1e-10,
    "nanometer": 1e-9,
    "micrometer": 1e-6,
    "millimeter": 1e-3,
    "centimeter": 1e-2,
    "meter": 1.0,
}
_OTHER_SPELLINGS = {
    "a": "angstrom",
    "å": "angstrom",
    "nm": "nanometer",
    "um": "micrometer",
    "µm": "micrometer",  # with the micro sign
    "μm": "micrometer",  # with the Greek letter
    "micron": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "m": "meter",
}
_SECONDS = {"h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_TIME_WORDS = {"hours?": "h", "min(ute)?s?": "min", "sec(ond)?s?": "s", "milli": "m", "micro": "u", "nano": "n"}
_DEGREES = re.compile(r"(?<![a-z])deg(s|rees?)?(?![a-z])|°")
_RADIANS = re.compile(r"(?<![a-z])rad(s|ians?)?(?![a-z])")


def text_of(value: Any) -> str:
    """An attribute's text, however it is wrapped. A file may hold a value of any type there."""
    if isinstance(value, np.ndarray | list) and np.size(value):
        value = np.ravel(value)[0]
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return str(value)


def length_unit(spelling: Any) -> str | None:
    """OME-Zarr's name for the unit in an attribute, or None if it is not a length that we know."""
    word = text_of(spelling).strip().lower()
    word = word.removesuffix("s").replace("metre", "meter")
    if word in METERS:
        return word
    return _OTHER_SPELLINGS.get(word)


def seconds_in(unit: str) -> float | None:
    """How many a unit of time has, such as ms or "seconds since 2020-01-01"."""
    word = unit.strip().lower().partition(" since")[0]
    for pattern, symbol in _TIME_WORDS.items():
        word = re.sub(pattern, symbol, word)
    return _SECONDS.get(word)


def angle_unit(words: Any) -> str | None:
    """The one unit that `words` mention, "deg" or "rad", if there is one."""
    text = text_of(words).lower()
    degrees = _DEGREES.search(text)
    radians = _RADIANS.search(text)
    if degrees and not radians:
        return "deg"
    if radians and not degrees:
        return "rad"
    return None
