"""Checking options. One that is unknown, or that the chosen method cannot honour, is an error."""

from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from dtomo.blocks import Space
from dtomo.errors import DtomoError, one_of, positive_number, whole_number
from dtomo.operators import Operator
from dtomo.operators.differences import BOUNDARIES, REGULARIZERS
from dtomo.operators.filtering import FILTERS, require_circular
from dtomo.operators.products import real_array, systems_in
from dtomo.pipeline.options import SolveOptions
from dtomo.rules.relaxation import STRATEGIES
from dtomo.rules.stopping import STOPS
from dtomo.solvers.approximations import APPROXIMATIONS
from dtomo.solvers.kaczmarz import ORDERS
from dtomo.solvers.registry import METHODS

_OF_SOME_METHODS = {option for method in METHODS.values() for option in method.options.split()}
_CHOICES = {
    "order": ORDERS,
    "approximation": APPROXIMATIONS,
    "regularizer": REGULARIZERS,
    "boundary": BOUNDARIES,
    "filter": FILTERS,
}


def split(given: dict[str, Any], *kinds: Any) -> list[Any]:
    """One dataclass of each kind, filled from the options that bear its fields' names. Any other is an error."""
    known = {field.name: kind for kind in kinds for field in fields(kind)}
    for name in given.keys() - known.keys():
        close = get_close_matches(name, known, n=1)
        raise DtomoError(f"Unknown option {name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))
    return [kind(**{name: value for name, value in given.items() if known[name] is kind}) for kind in kinds]


def _takers(test: Callable[[str], bool]) -> str:
    return ", ".join(name for name in METHODS if test(name) and name not in ("sart", "os-sart"))


def checked(options: SolveOptions) -> SolveOptions:
    """All that can be checked without the operator."""
    method = METHODS[one_of("method", options.method, METHODS)]
    is_auto = isinstance(options.relaxation, str) and options.relaxation == "auto"
    starts_with_fbp = isinstance(options.x0, str) and one_of("x0", options.x0, ("fbp",))
    for name in sorted(_OF_SOME_METHODS):
        unset = (
            getattr(options, name) is None
            or (name == "relaxation" and is_auto)
            or (name == "filter" and starts_with_fbp)
        )
        if not unset and not method.takes(name):
            takers = _takers(lambda other, name=name: METHODS[other].takes(name))  # type: ignore[misc]
            raise DtomoError(f"method {options.method!r} cannot honour {name}. These can: {takers}.")
    for name, choices in _CHOICES.items():
        if getattr(options, name) is not None:
            one_of(name, getattr(options, name), choices)
    changes: dict[str, Any] = {
        "tau": positive_number("tau", options.tau),
        "seed": whole_number("seed", options.seed, least=0),
    }
    for name, least in (("max_iterations", 0), ("subsets", 1)):
        if getattr(options, name) is not None:
            changes[name] = whole_number(name, getattr(options, name), least=least)
    for name in ("spectral_radius", "strength"):
        if getattr(options, name) is not None:
            changes[name] = positive_number(name, getattr(options, name), or_zero=name == "strength")
    if options.noise_norm is not None:
        norms = [positive_number("noise_norm", norm, or_zero=True) for norm in np.ravel(options.noise_norm).tolist()]
        changes["noise_norm"] = np.array(norms) if np.ndim(options.noise_norm) else norms[0]
    if options.approximation and (options.weights is not None or options.mask is not None):
        raise DtomoError("An approximation takes every entry as one, and so cannot honour weights or a mask.")
    changes |= {
        "relaxation": _relaxation(options),
        "stop": _stop(options),
        "tikhonov": _tikhonov(options),
        "bounds": _bounds(options.bounds, keep_open=method.family == "tv"),
    }
    return replace(options, **changes)


def _relaxation(options: SolveOptions) -> Any:
    value = "auto" if options.relaxation is None else options.relaxation
    if not isinstance(value, str):
        return positive_number("relaxation", value)
    if one_of("relaxation", value, STRATEGIES) != "auto" and METHODS[options.method].family != "simultaneous":
        takers = _takers(lambda name: METHODS[name].family == "simultaneous")
        raise DtomoError(f"method {options.method!r} takes a number as its relaxation. {value!r} is for: {takers}.")
    return value


def _stop(options: SolveOptions) -> str | None:
    if options.stop is None or options.stop == "none":
        return None
    stop, family = one_of("stop", options.stop, (*STOPS, "none")), METHODS[options.method].family
    able = {
        "monotone": lambda name: METHODS[name].family == "simultaneous",
        "weighted-discrepancy": lambda name: name in ("landweber", "cimmino", "cav"),
    }.get(stop, lambda name: stop == "auto" or METHODS[name].family != "direct")
    if not able(options.method):
        raise DtomoError(f"method {options.method!r} cannot honour stop={stop!r}. These can: {_takers(able)}.")
    if stop != "auto" and family == "krylov" and isinstance(options.tikhonov, str):
        raise DtomoError("tikhonov='discrepancy' ends when it has found α. Leave stop at 'auto'.")
    return stop


def _tikhonov(options: SolveOptions) -> Any:
    value = options.tikhonov
    if value is None and (options.regularizer or options.boundary):
        raise DtomoError("regularizer and boundary go with tikhonov: give it a number, or 'discrepancy'.")
    if options.boundary and options.regularizer in (None, "identity"):
        raise DtomoError("boundary goes with regularizer='gradient' or 'laplacian'.")
    if isinstance(value, str):
        return one_of(
            "tikhonov",
            value,
            ("discrepancy", "gcv") if METHODS[options.method].family == "hybrid" else ("discrepancy",),
        )
    return None if value is None else positive_number("tikhonov", value, or_zero=True)


def _bounds(bounds: Any, keep_open: bool) -> Any:
    """`keep_open` is for a method that has bounds by default."""
    if bounds is None:
        return None
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise DtomoError(f"bounds must be (low, high), each a number, an array or None, not {bounds!r}.")
    limits = [None if limit is None else real_array("Each bound", limit) for limit in bounds]
    low, high = (float(limit) if limit is not None and not limit.shape else limit for limit in limits)
    numbers = [limit if isinstance(limit, float) else sign * np.inf for limit, sign in ((low, -1), (high, 1))]
    if not numbers[0] <= numbers[1] or numbers[0] == np.inf or numbers[1] == -np.inf:
        raise DtomoError(f"bounds must have low at or below high, not ({numbers[0]:g}, {numbers[1]:g}).")
    if low is None and high is None:
        return (-np.inf, None) if keep_open else None
    return low, high


def conformed(name: str, values: Any, space: Space, form: tuple[int, ...], stage: Callable[[Any], Any]) -> Any:
    """An array in the shape of `space`, with or without its systems."""
    array = real_array(name, values)
    systems = systems_in(name, tuple(array.shape), space, form)
    if systems not in (None, space.systems):
        raise DtomoError(f"{name} has {systems} columns, but b has {space.systems or 'one'}.")
    shape = space.shape if systems is None else space.array_shape
    if tuple(array.shape) != shape and not hasattr(array, "reshape"):
        import dask.array as da

        array = da.from_array(array, chunks=array.chunks or "auto", name=False)
    return stage(array if tuple(array.shape) == shape else array.reshape(shape))


def with_arrays(options: SolveOptions, A: Operator, stage: Callable[[Any], Any]) -> SolveOptions:
    """The options with every array fitted to `A`, and put where the workers can read it."""

    def like_x(name: str, values: Any) -> Any:
        return conformed(name, values, A.domain, A.image_shape, stage) if np.ndim(values) else values

    def like_b(name: str, values: Any) -> Any:
        if isinstance(values, str):
            return one_of(name, values, ("counts",) if name == "weights" else ())
        array = real_array(name, values)
        if (
            isinstance(array, np.ndarray)
            and (A.range.lane_axis or not array.ndim)
            and _broadcasts(array.shape, A.range.shape)
        ):
            array = np.broadcast_to(array, A.range.shape)  # one weight for each pixel of the detector, say
        return conformed(name, array, A.range, A.data_shape, stage)

    if options.method == "fbp" or isinstance(options.x0, str):
        require_circular(A)
    if np.ndim(options.noise_norm) and len(options.noise_norm) != A.domain.systems:
        raise DtomoError(f"noise_norm has {len(options.noise_norm)} values, but b has {A.domain.systems or 1} columns.")
    if (
        options.x0 is not None
        and not isinstance(options.x0, str)
        and not np.ndim(options.x0)
        and not np.isfinite(options.x0)
    ):
        raise DtomoError(f"x0 must be finite, not {options.x0}.")
    changes = {name: like_x(name, getattr(options, name)) for name in ("x0", "truth")}
    changes |= {
        name: like_b(name, value) for name in ("weights", "mask") if (value := getattr(options, name)) is not None
    }
    if options.bounds is not None:
        changes["bounds"] = tuple(like_x("Each bound", limit) for limit in options.bounds)
    if options.augment is not None:
        changes["augment"] = [like_x("Each vector of augment", column) for column in _columns(options.augment, A)]
    return replace(options, **changes)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(own in (1, wanted) for own, wanted in zip(shape[::-1], to[::-1], strict=False))


def _columns(W: Any, A: Operator) -> Iterable[Any]:
    """W has one vector in each column, or is a list of vectors."""
    if isinstance(W, list | tuple) and all(np.size(item) == A.domain.size for item in W):
        columns = [np.asarray(item) for item in W]
    else:
        array = np.asarray(real_array("augment", W.toarray() if hasattr(W, "toarray") else W))
        if array.size and systems_in("augment", array.shape, A.domain, A.image_shape) is None:
            array = array[..., None]
        columns = list(np.moveaxis(array, -1, 0))
    if not all(np.isfinite(column).all() for column in columns):
        raise DtomoError("augment holds values that are not finite.")
    return columns
