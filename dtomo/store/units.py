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
_SHORT = {
    "a": "angstrom",
    "å": "angstrom",
    "nm": "nanometer",
    "um": "micrometer",
    "µm": "micrometer",
    "μm": "micrometer",
}
_SHORT |= {"micron": "micrometer", "mm": "millimeter", "cm": "centimeter", "m": "meter"}


def text_of(value: Any) -> str:
    """An attribute's text, however it is wrapped."""
    if isinstance(value, np.ndarray | list) and np.size(value):
        value = np.ravel(value)[0]
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else "" if value is None else str(value)


def length_unit(spelling: Any) -> str | None:
    """OME-Zarr's name for it."""
    word = text_of(spelling).strip().lower().removesuffix("s").replace("metre", "meter")
    return word if word in METERS else _SHORT.get(word)


def angle_unit(words: Any) -> str | None:
    """The one unit that `words` mention, if there is one."""
    text = text_of(words).lower()
    degrees = re.search(r"(?<![a-z])deg(s|rees?)?(?![a-z])|°", text)
    radians = re.search(r"(?<![a-z])rad(s|ians?)?(?![a-z])", text)
    return None if bool(degrees) == bool(radians) else "deg" if degrees else "rad"
