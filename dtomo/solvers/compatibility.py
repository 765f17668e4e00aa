"""Whether the chosen method can honour the options. One that it cannot is an error, and is never ignored."""

from collections.abc import Callable, Mapping
from typing import Any

from dtomo.errors import DtomoError
from dtomo.options.option import changed_from_default, checked
from dtomo.options.solve_options import SolveOptions, are_open
from dtomo.solvers.method import Method
from dtomo.solvers.registry import METHODS, method_named


def checked_for_method(given: Mapping[str, object]) -> SolveOptions:
    """The solver's options among the `given` ones, checked as far as that goes without the operator."""
    options = checked(SolveOptions, given)
    method = method_named(options["method"])
    for name in changed_from_default(SolveOptions, options):
        _check_taken(name, options)
    _check_relaxation(options)
    _check_stop(options)
    is_weighted = options["weights"] is not None or options["mask"] is not None
    if options["approximation"] and is_weighted:
        raise DtomoError("An approximation takes every entry as one, and so cannot honour weights or a mask.")
    options = method.check(options)
    if are_open(options["bounds"]):
        options["bounds"] = None
    return options


def _methods_that(are_able: Callable[[type[Method[Any]]], bool]) -> str:
    first_names: dict[type, str] = {}
    for name, method in METHODS.items():
        if are_able(method):
            first_names.setdefault(method, name)
    return ", ".join(first_names.values())


def _check_taken(name: str, options: SolveOptions) -> None:
    if name == "filter" and isinstance(options["x0"], str):  # it is the filter of the start
        return
    takers = _methods_that(lambda method: name in method.takes)
    if takers and name not in METHODS[options["method"]].takes:
        raise DtomoError(f"method {options['method']!r} cannot honour {name}. These can: {takers}.")


def _check_relaxation(options: SolveOptions) -> None:
    relaxation = options["relaxation"]
    if isinstance(relaxation, str) and relaxation not in METHODS[options["method"]].relaxations:
        takers = _methods_that(lambda method: relaxation in method.relaxations)
        raise DtomoError(
            f"method {options['method']!r} takes a number as its relaxation. {relaxation!r} is for: {takers}."
        )


def _check_stop(options: SolveOptions) -> None:
    stop = options["stop"]
    if stop is not None and stop not in METHODS[options["method"]].stops:
        takers = _methods_that(lambda method: stop in method.stops)
        raise DtomoError(f"method {options['method']!r} cannot honour stop={stop!r}. These can: {takers}.")


def model_for(options: SolveOptions, asked: str) -> str:
    """The projector's model, narrowed from auto to joseph if the method cannot use the other."""
    reason = METHODS[options["method"]].why_it_needs_rows(options)
    if reason is None:
        return asked
    if asked == "fourier":
        raise DtomoError(
            f"method {options['method']!r} cannot use model='fourier': {reason}, and the Fourier model only "
            "computes all views at once. Use model='joseph' or 'auto', or another method."
        )
    return "joseph"
