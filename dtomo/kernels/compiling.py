"""How a loop becomes a kernel: compiled for this node's processor on first use, and cached on disk.

Numba ignores annotations, and takes the types from the arguments of the first call.
"""

import hashlib
import threading
from collections.abc import Callable, Hashable
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, TypeVarTuple

import numba
import numpy as np
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features

from dtomo.kernels import disk_cache

Arguments = TypeVarTuple("Arguments")
Returned = TypeVar("Returned")

_compiling = threading.Lock()


def inline(function: Callable[[*Arguments], Returned]) -> Callable[[*Arguments], Returned]:
    """A part of a kernel, whose body Numba pastes in wherever it is called."""
    return numba.njit(inline="always", error_model="numpy")(function)


def late_inline(function: Callable[[*Arguments], Returned]) -> Callable[[*Arguments], Returned]:
    """The same, but pasted in by LLVM. Where parts hold many others, that compiles several times as fast."""
    return numba.njit(forceinline=True, error_model="numpy")(function)


def helper(function: Callable[[*Arguments], Returned]) -> Callable[[*Arguments], Returned]:
    """A function that kernels call, compiled by itself."""
    return numba.njit(error_model="numpy")(function)


def kernel(loop: Callable[[*Arguments], Returned]) -> Callable[[*Arguments], Returned]:
    """Compile `loop`, which writes to its first argument only. Arrays must be C-contiguous."""
    variants: dict[Hashable, Callable[[*Arguments], Returned]] = {}

    @wraps(loop)
    def call(*arguments: *Arguments) -> Returned:
        key = tuple(map(_kind, arguments))
        if key not in variants:
            with _compiling:
                if key not in variants:  # another thread may have compiled it while this one waited
                    variants[key] = _compile(loop, arguments)
        return variants[key](*arguments)

    return call


def _kind(argument: Any) -> Hashable:
    """What of an argument the machine code depends on. This is much quicker than `numba.typeof`."""
    if type(argument) is np.ndarray:
        return argument.dtype, argument.ndim
    if type(argument) is tuple:
        return len(argument), _kind(argument[0])
    scalar_type: type = type(argument)
    return scalar_type


def _compile(loop: Callable[[*Arguments], Returned], arguments: tuple[*Arguments]) -> Callable[[*Arguments], Returned]:
    output, *inputs = map(numba.typeof, arguments)
    signature = (output, *map(_read_only, inputs))

    # Numba numbers the cached variants of one function without a lock, so two workers that compile different
    # variants at once can swap them. A name for each variant gives each its own cache file.
    digest = hashlib.sha256(f"{signature}{_target()}".encode()).hexdigest()
    variant = FunctionType(loop.__code__, loop.__globals__, loop.__name__)
    variant.__qualname__ = f"{loop.__name__}_{digest[:12]}"
    return disk_cache.compiled(variant, signature)


def _read_only(kind: numba.types.Type) -> numba.types.Type:
    """A variant for read-only arrays takes writable ones too, so one serves both."""
    if isinstance(kind, numba.types.Array):
        return kind.copy(readonly=True, layout="C")
    return kind


@cache
def processor_features() -> frozenset[str]:
    """The instruction sets that kernels are compiled for, by LLVM's names. Numba may leave out some of the host's."""
    listed = getattr(numba.config, "CPU_FEATURES", None)  # set if the environment forces them
    if listed is None:
        listed = get_host_cpu_features()
    return frozenset(name.removeprefix("+") for name in listed.split(",") if name.startswith("+"))


@cache
def _target() -> str:
    """The processor and all kernels' sources: Numba's cache would not notice a change in a file that they share."""
    shared = sorted(Path(__file__).parent.glob("*.py"))
    sources = hashlib.sha256(b"".join(path.read_bytes() for path in shared)).hexdigest()
    return f"{binding.get_host_cpu_name()}{sorted(processor_features())}{sources}"
