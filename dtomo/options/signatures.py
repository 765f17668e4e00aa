"""Showing a function's options at run time: in its signature and its docstring, for `help()` and for Jupyter."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from types import NoneType, UnionType
from typing import Annotated, ForwardRef, ParamSpec, TypeVar, Union, Unpack, get_args, get_origin

from dtomo.errors import DtomoError
from dtomo.options.option import Option, dashed, refuse_unknown

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# How a docstring names the types that users do not know.
IN_WORDS = {
    "ArrayInput": "array_like",
    "ArrayLike": "array_like",
    "Location": "str | path",
    "ShapeLike": "tuple of int",
    "OperatorLike": "matrix | Operator",
    "Span": '"START:STOP" | slice | (start, stop)',
    "Callback": "function",
    "SlabFunction": "function",
}
LONGEST_ANNOTATION = 60  # a union of all that a parameter takes would drown the signature. The docstring has it.


@dataclass(frozen=True)
class Keyword:
    """An option as one function takes it. `kind` is its type, or the text of a type that is slow to import."""

    name: str
    kind: type | str
    option: Option
    default: object

    @classmethod
    def of(cls, name: str, annotation: type, defaults: Mapping[str, object]) -> "Keyword":
        kind, option = get_args(annotation)
        if isinstance(kind, ForwardRef):
            kind = kind.__forward_arg__
        return cls(name, kind, option, defaults.get(name, option.default))

    @property
    def flag_type(self) -> type:
        """The option's own type if it is a plain number or a switch, and else text."""
        kinds = {self.kind}
        if get_origin(self.kind) in (Union, UnionType):
            kinds = set(get_args(self.kind)) - {NoneType}
        for plain in (bool, int, float):
            if kinds == {plain}:
                return plain
        return str

    def parsed(self, text: str) -> object:
        """The value that the text after its flag stands for."""
        flag = self.option.flag
        if flag is None or flag.parse is None:
            return text
        try:
            return flag.parse(text)
        except ValueError:
            raise DtomoError(f"--{dashed(self.name)} takes {flag.metavar}, not {text!r}.") from None

    @property
    def type_name(self) -> str:
        if not isinstance(self.kind, str):
            return inspect.formatannotation(self.kind)
        return re.sub(r"\w+", lambda name: IN_WORDS.get(name[0], name[0]), self.kind)


def keywords_in(*groups: type) -> dict[str, Keyword]:
    annotations = {name: annotation for group in groups for name, annotation in group.__annotations__.items()}
    return {name: Keyword.of(name, annotation, {}) for name, annotation in annotations.items()}


def keywords_of(function: Callable[..., object], defaults: Mapping[str, object] | None = None) -> list[Keyword]:
    """The options that a function takes: as `**options: Unpack[Group]`, or by name with an `Option` beside the type."""
    annotations: dict[str, type] = {}
    defaults = dict(defaults or {})
    for name, parameter in inspect.signature(function).parameters.items():
        origin = get_origin(parameter.annotation)
        if origin is Unpack:
            (group,) = get_args(parameter.annotation)
            annotations |= group.__annotations__
        elif origin is Annotated and isinstance(get_args(parameter.annotation)[1], Option):
            annotations[name] = parameter.annotation
            defaults[name] = parameter.default
    return [Keyword.of(name, annotation, defaults) for name, annotation in annotations.items()]


def other_parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    """The parameters that `keywords_of` leaves."""
    options = {keyword.name for keyword in keywords_of(function)}
    parameters = inspect.signature(function).parameters.values()
    return [one for one in parameters if one.name not in options and one.kind is not one.VAR_KEYWORD]


def with_options(
    function: Callable[Arguments, Returned], defaults: Mapping[str, object] | None = None
) -> Callable[Arguments, Returned]:
    """Spell out a function's options, and make an unknown keyword a `DtomoError` that suggests the nearest one.

    `defaults` are those in which the function differs from the options' declarations.
    """
    keywords = keywords_of(function, defaults)
    signature = _spelt_out(function, keywords)

    @wraps(function)
    def call(*arguments: Arguments.args, **given: Arguments.kwargs) -> Returned:
        refuse_unknown(given, signature.parameters)
        return function(*arguments, **given)

    vars(call)["__signature__"] = signature
    if keywords and function.__doc__:
        call.__doc__ = _documented(function.__doc__, keywords)
    return call


def with_options_defaulting_to(
    defaults: Mapping[str, object],
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    return lambda function: with_options(function, defaults)


def _spelt_out(function: Callable[..., object], keywords: list[Keyword]) -> inspect.Signature:
    parameters = []
    for parameter in other_parameters(function):
        if len(inspect.formatannotation(parameter.annotation)) > LONGEST_ANNOTATION:
            parameter = parameter.replace(annotation=parameter.empty)
        parameters.append(parameter)
    for keyword in keywords:
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(keyword.name, kind, default=keyword.default, annotation=keyword.kind))
    return inspect.signature(function).replace(parameters=parameters)


def _documented(docstring: str, keywords: list[Keyword]) -> str:
    lines = ["Other Parameters", "----------------"]
    for keyword in keywords:
        lines.append(f"{keyword.name} : {keyword.type_name}, default {keyword.default!r}")
        lines.append(textwrap.indent(keyword.option.help, "    "))
    before, heading, examples = inspect.cleandoc(docstring).partition("Examples\n--------")
    return f"{before.rstrip()}\n\n" + "\n".join(lines) + f"\n\n{heading}{examples}"
