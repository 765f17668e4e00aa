"""Numba's cache on disk, with a digest beside each file.

Numba trusts its files. One that a power cut has left empty stops every later run, and one with zeros in its machine
code would be run. So a file that does not match its digest is deleted, and the kernel is compiled again.
"""

import hashlib
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.runtime import rtsys


def compiled(loop: FunctionType, signature: tuple[numba.types.Type, ...]) -> Any:
    """`loop` for this one signature. Its qualified name must be that of no other variant."""
    try:
        dispatcher = numba.njit(nogil=True, cache=True, error_model="numpy")(loop)
        folder = Path(dispatcher.stats.cache_path)
        _delete_damaged(_files_of(loop, folder))
        _load_without_the_compiler(dispatcher)
        dispatcher.compile(signature)
    except (RuntimeError, OSError):  # no folder to cache in, or no room in it
        return numba.njit(signature, nogil=True, error_model="numpy")(loop)
    dispatcher.disable_compile()
    if dispatcher.stats.cache_misses:
        with suppress(OSError):
            for file in _files_of(loop, folder):
                _digest_file(file).write_bytes(_digest_of(file))
    return dispatcher


def _load_without_the_compiler(dispatcher: object) -> None:
    """Before it reads its cache, Numba loads all that it can compile, which takes longer than a small run.

    Machine code needs only Numba's runtime. A Numba whose private parts differ keeps its own way.
    """
    cache = getattr(dispatcher, "_cache", None)
    load = getattr(cache, "_load_overload", None)
    if load is None:
        return

    def load_overload(signature: object, context: object) -> object:
        rtsys.initialize(context)
        with suppress(OSError):
            return load(signature, context)
        return None

    vars(cache)["load_overload"] = load_overload


def _files_of(loop: FunctionType, folder: Path) -> list[Path]:
    """Its index and its machine code."""
    return list(folder.glob(f"*.{loop.__qualname__}-*.nb[ic]"))


def _delete_damaged(files: list[Path]) -> None:
    with suppress(OSError):
        if all(_digest_file(file).read_bytes() == _digest_of(file) for file in files):
            return
    for file in files:
        file.unlink(missing_ok=True)


def _digest_file(file: Path) -> Path:
    return file.with_name(f"{file.name}.sha256")


def _digest_of(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).hexdigest().encode()
