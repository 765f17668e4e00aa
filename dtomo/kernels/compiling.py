"""How a loop becomes a kernel: compiled for this node's processor on first use, and cached on disk."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding

inline: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", error_model="numpy")
helper: Callable[[Callable[..., Any]], Any] = numba.njit(error_model="numpy")

_compiling = threading.Lock()


def kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `loop`, which writes to its first argument only. Arrays must be C-contiguous."""
    variants: dict[tuple[Any, ...], Any] = {}

    @wraps(loop)
    def call(*arguments: Any) -> Any:
        key = tuple(map(_kind, arguments))
        if key not in variants:
            with _compiling:
                if key not in variants:
                    variants[key] = _compile(loop, arguments)
        return variants[key](*arguments)

    return call


def _kind(argument: Any) -> Any:
    if type(argument) is np.ndarray:
        return argument.dtype, argument.ndim
    if type(argument) is tuple:
        return len(argument), _kind(argument[0])
    return type(argument)


def _compile(loop: Any, arguments: tuple[Any, ...]) -> Any:
    first, *others = (numba.typeof(argument) for argument in arguments)
    signature = (first, *(t.copy(readonly=True, layout="C") if isinstance(t, numba.types.Array) else t for t in others))
    # Numba numbers the cached variants of one function without a lock, so two workers that compile different
    # variants at once can swap them. A name for each variant gives each its own cache file.
    variant: Any = FunctionType(loop.__code__, loop.__globals__, loop.__name__)
    variant.__qualname__ = f"{loop.__name__}_{hashlib.sha256(f'{signature}{_target()}'.encode()).hexdigest()[:12]}"
    try:
        return numba.njit(signature, nogil=True, cache=True, error_model="numpy")(variant)
    except (RuntimeError, OSError):  # no folder to cache in
        return numba.njit(signature, nogil=True, error_model="numpy")(variant)


@cache
def processor_features() -> frozenset[str]:
    """The instruction sets that kernels are compiled for, by LLVM's names."""
    forced = getattr(numba.config, "CPU_FEATURES", None)
    listed = binding.get_host_cpu_features().flatten() if forced is None else forced
    return frozenset(name[1:] for name in listed.split(",") if name.startswith("+"))


@cache
def _target() -> str:
    """The processor and all kernels' sources: Numba's cache would not notice a change in a file that they share."""
    shared = sorted(Path(__file__).parent.glob("*.py"))
    sources = hashlib.sha256(b"".join(path.read_bytes() for path in shared)).hexdigest()
    return f"{binding.get_host_cpu_name()}{sorted(processor_features())}{sources}"
