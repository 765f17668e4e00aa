"""Options as text, the way back from what `parsers.py` does: for a recipe, and for a command that can be typed."""

import os
import shlex
from collections.abc import Mapping
from math import isfinite

from dtomo.options.keywords import ReconstructKeywords, SampleScanKeywords
from dtomo.options.option import dashed
from dtomo.options.sample_options import SCAN_DEFAULTS
from dtomo.options.signatures import keywords_in

# An option's value as a recipe holds it. None stands for one that exists only in Python, such as an array.
Spelt = bool | int | float | str | None

_KEYWORDS = keywords_in(SampleScanKeywords, ReconstructKeywords)
_DEFAULTS = {name: keyword.default for name, keyword in _KEYWORDS.items()} | SCAN_DEFAULTS
_WITH_COLONS = ("rows", "columns", "views", "angle_rows", "bounds", "series")
_COMMANDS = {"reconstruct": "reconstruct", "sample_scan": "sample"}


def spelt(given: Mapping[str, object]) -> dict[str, Spelt]:
    """Those of the `given` options of a run on a scan that are not at their defaults."""
    spellings = {}
    for name, value in given.items():
        if name in _KEYWORDS and not _says_nothing(name, value):
            spellings[name] = _spelling(name, value)
    return {name: text for name, text in spellings.items() if text is None or text != _DEFAULTS[name]}


def _says_nothing(name: str, value: object) -> bool:
    if name == "beam_hardening" and value is False:
        return True
    return value is None and name != "stop"


def _spelling(name: str, value: object) -> Spelt:
    flag = _KEYWORDS[name].option.flag
    if flag is None:
        return None
    if hasattr(value, "tolist") and getattr(value, "ndim", 2) <= (flag.parse is not None):  # NumPy's numbers
        value = value.tolist()
    if value is None:
        return "none"
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if name == "beam_hardening" and value is True:
        return "auto"
    if isinstance(value, float) and not isfinite(value):
        return str(value)
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return ",".join(f"{key}={number}" for key, number in value.items())
    if isinstance(value, slice | range):
        value = (value.start, value.stop) if value.step in (None, 1) else (value.start, value.stop, value.step)
    if not isinstance(value, tuple | list) or any(getattr(part, "ndim", 0) or isinstance(part, list) for part in value):
        return None
    if name in _WITH_COLONS:
        return ":".join("" if end is None else str(end) for end in value)
    if flag.parse is not None or name in ("axes", "raw_frames"):
        return ",".join(map(str, value))
    return None


def command_for(function: str, scan: str | None, output: str, options: Mapping[str, Spelt]) -> str:
    """The shell command of a run, or its Python call if the scan or an option exists only in Python."""
    if scan is not None and None not in options.values():
        places = [f"./{place}" if place.startswith("-") else place for place in (scan, output)]
        flags = [word for name, value in options.items() for word in _flag(name, value)]
        return shlex.join(["dtomo", _COMMANDS[function], *places, *flags])
    arguments = ["scan" if scan is None else repr(scan), repr(output)]
    for name, value in options.items():
        in_python = _KEYWORDS[name].parsed(value) if isinstance(value, str) else value
        arguments.append(f"{name}={name if value is None else repr(in_python)}")
    return f"dtomo.{function}({', '.join(arguments)})"


def _flag(name: str, value: Spelt) -> list[str]:
    if isinstance(value, bool):
        return [f"--{dashed(name)}" if value else f"--no-{dashed(name)}"]
    text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    if text.startswith("-"):
        return [f"--{dashed(name)}={text}"]
    return [f"--{dashed(name)}", text]
