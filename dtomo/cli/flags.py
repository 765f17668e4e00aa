"""A command's flags, made from the options in its signature. Each flag is its keyword, with dashes."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated

import typer

from dtomo.cli import output
from dtomo.options.option import Group, Option, dashed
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
    flags = {keyword.name: keyword for keyword in keywords_of(command, defaults) if keyword.option.flag is not None}
    own = inspect.signature(command).parameters  # such as --json, which no recipe holds
    parameters = other_parameters(command)
    parameters += [_parameter(keyword, has_an_opposite=name not in own) for name, keyword in flags.items()]

    def call(**values: object) -> None:
        given = {}
        for name, value in values.items():
            if name in flags and isinstance(value, str):
                given[name] = flags[name].parsed(value)
            elif name not in flags or value is not None:
                given[name] = value
        command(**given)

    vars(call)["__signature__"] = inspect.Signature(parameters)
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    call.__name__ = command.__name__
    call.__doc__ = command.__doc__
    return call


def with_recipe(given: Group, group: type, scan: str | None = None) -> Group:
    """The flags, and under them the options of their --recipe."""
    if "recipe" not in given:
        return given
    from dtomo.api import recipes

    return recipes.with_recipe(given, group, scan, output.tell)


def _parameter(keyword: Keyword, *, has_an_opposite: bool) -> inspect.Parameter:
    assert keyword.option.flag
    spelling = f"--{dashed(keyword.name)}"
    if has_an_opposite and keyword.flag_type is bool:
        spelling += f"/--no-{dashed(keyword.name)}"
    text = keyword.option.help
    if keyword.default is True:
        text += " On by default."
    elif keyword.default is not None and keyword.default is not False:
        text += f" Default: {keyword.default}."
    option = typer.Option(spelling, help=text, metavar=keyword.option.flag.metavar, show_default=False)
    annotation = Annotated[keyword.flag_type | None, option]  # type: ignore[name-defined]
    return inspect.Parameter(keyword.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
