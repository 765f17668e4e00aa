"""A command's flags, made from the options in its signature. Each flag is its keyword, with dashes."""

import inspect
from collections.abc import Callable, Mapping
from types import NoneType, UnionType
from typing import Annotated, Union, get_args, get_origin

import typer

from dtomo.errors import DtomoError
from dtomo.options.option import Flag, Option
from dtomo.options.signatures import Keyword, keywords_of, other_parameters

Command = Callable[..., None]

# What several commands take.
AsJson = Annotated[bool, Option("Print one JSON object on standard output.", False)]
ScanArgument = Annotated[
    str, typer.Argument(metavar="SCAN", help="A file, a folder, a pattern or a URL.", show_default=False)
]
OutArgument = Annotated[str, typer.Argument(metavar="OUT.zarr", help="Where the result goes.", show_default=False)]


def with_flags(command: Command, defaults: Mapping[str, object] | None = None) -> Command:
    """The command as Typer wants it. Only the flags that were given reach it, as keywords."""
    flags = {}
    parameters = other_parameters(command)
    for keyword in keywords_of(command, defaults):
        if keyword.option.flag is not None:
            flags[keyword.name] = keyword.option.flag
            parameters.append(_parameter(keyword, keyword.option.flag))

    def call(**values: object) -> None:
        given = {}
        for name, value in values.items():
            if name not in flags:
                given[name] = value
            elif value is not None:
                given[name] = _parsed(name, flags[name], value)
        command(**given)

    vars(call)["__signature__"] = inspect.Signature(parameters)
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    call.__name__ = command.__name__
    call.__doc__ = command.__doc__
    return call


def dashed(name: str) -> str:
    return name.replace("_", "-")


def _parameter(keyword: Keyword, flag: Flag) -> inspect.Parameter:
    spelling = f"--{dashed(keyword.name)}"
    if flag.negatable:
        spelling += f"/--no-{dashed(keyword.name)}"
    text = keyword.option.help
    if keyword.default is True:
        text += " On by default."
    elif keyword.default is not None and keyword.default is not False:
        text += f" Default: {keyword.default}."
    option = typer.Option(spelling, help=text, metavar=flag.metavar, show_default=False)
    annotation = Annotated[_type_of_the_flag(keyword) | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(keyword.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _type_of_the_flag(keyword: Keyword) -> type:
    """The option's own type if it is a plain number or a switch, and else text."""
    kinds = {keyword.kind}
    if get_origin(keyword.kind) in (Union, UnionType):
        kinds = set(get_args(keyword.kind)) - {NoneType}
    for plain in (bool, int, float):
        if kinds == {plain}:
            return plain
    return str


def _parsed(name: str, flag: Flag, value: object) -> object:
    if not isinstance(value, str):
        return value
    if flag.array_unless is not None and value not in flag.array_unless:
        from dtomo.api.array_files import read_array

        return read_array(value)
    if flag.parse is None:
        return value
    try:
        return flag.parse(value)
    except ValueError:
        raise DtomoError(f"--{dashed(name)} takes {flag.metavar}, not {value!r}.") from None
