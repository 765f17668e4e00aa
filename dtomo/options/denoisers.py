"""A user's denoiser as an option's value, with a name by which a resumed run can tell that it is another."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from inspect import getclosurevars, isfunction, ismethod
from typing import TYPE_CHECKING, TypeAlias

from dtomo.errors import DtomoError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

SlabFunction: TypeAlias = Callable[["np.ndarray"], "ArrayLike"]
PLAIN = bool | int | float | str | None


@dataclass(frozen=True)
class Denoiser:
    name: str
    function: SlabFunction = field(metadata={"described": False})

    def __call__(self, slab: "np.ndarray") -> "ArrayLike":
        return self.function(slab)


def as_denoiser(name: str, value: object) -> Denoiser:
    if isinstance(value, Denoiser):
        return value
    if not callable(value):
        raise DtomoError(f"{name} must be a function that takes a slab of (z, y, x) and returns one, not {value!r}.")
    return Denoiser(_name_of(value), value)


def _name_of(function: object) -> str:
    """With a digest of its code and of the numbers that it refers to. A network's weights are not looked at."""
    if isinstance(function, partial):
        return _with_digest(_name_of(function.func), [*function.args, *function.keywords, *function.keywords.values()])
    if ismethod(function):
        return _name_of(function.__func__)
    if not isfunction(function):
        return type(function).__qualname__
    code = function.__code__
    outside = getclosurevars(function)
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    referred_to = [value for _, value in sorted({**outside.globals, **outside.nonlocals}.items())]
    return _with_digest(
        function.__name__, [code.co_code.hex(), *code.co_names, *code.co_consts, *defaults, *referred_to]
    )


def _with_digest(name: str, values: list[object]) -> str:
    plain = [value for value in values if isinstance(value, PLAIN)]
    return f"{name} {sha256(repr(plain).encode()).hexdigest()[:8]}"
