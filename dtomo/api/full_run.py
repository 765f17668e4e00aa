"""The command that reconstructs a whole scan with the options of its preview."""

import os
import shlex
from collections.abc import Mapping

import numpy as np

from dtomo.options.keywords import ReconstructKeywords
from dtomo.options.option import options_in

SPANS = ("rows", "columns", "views", "angle_rows")


def command_for(source: object, stem: str, given: Mapping[str, object]) -> str:
    """For a shell. If the scan or an option exists only in Python, it is the call, with names for those."""
    declared = options_in(ReconstructKeywords)
    options = {name: value for name, value in given.items() if name in declared and value is not None}
    flags = [_flag(name, value) for name, value in options.items()]
    output = f"{stem}.zarr"
    if isinstance(source, str | os.PathLike) and None not in flags:
        scan = os.fspath(source)
        if os.path.abspath(output) == os.path.abspath(scan):
            output = f"{stem}-volume.zarr"
        places = [f"./{place}" if place.startswith("-") else place for place in (scan, output)]
        return shlex.join(["dtomo", "reconstruct", *places, *(word for flag in flags for word in flag or ())])
    arguments = [_literal("scan", source), repr(output)]
    arguments += [f"{name}={_literal(name, value)}" for name, value in options.items()]
    return f"dtomo.reconstruct({', '.join(arguments)})"


def _flag(name: str, value: object) -> list[str] | None:
    """The words for an option, or None if it has none."""
    dashed = name.replace("_", "-")
    flag = options_in(ReconstructKeywords)[name].flag
    if flag is None:
        return None
    if isinstance(value, bool | np.bool_):
        if value:
            return [f"--{dashed}"]
        return [f"--no-{dashed}"] if flag.negatable else []
    text = _text(name, value, takes_a_list=flag.parse is not None or name == "axes")
    if text is None:
        return None
    if text.startswith("-"):
        return [f"--{dashed}={text}"]
    return [f"--{dashed}", text]


def _text(name: str, value: object, takes_a_list: bool) -> str | None:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, int | float | np.number):
        return f"{value:.12g}"
    if isinstance(value, slice | range):
        value = (value.start, value.stop) if value.step in (None, 1) else (value.start, value.stop, value.step)
    if isinstance(value, tuple | list) and name in SPANS:
        return ":".join("" if end is None else str(end) for end in value)
    if isinstance(value, tuple | list) and takes_a_list:
        return ",".join(map(str, value))
    return None


def _literal(name: str, value: object) -> str:
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, str | int | float | slice | range) or (isinstance(value, tuple) and len(value) <= 3):
        return repr(value)
    return name
