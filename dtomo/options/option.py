"""How an option is declared, and how given keywords become a checked group."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, TypeVar, cast, get_args

from dtomo.errors import DtomoError, one_of, positive_number, whole_number

Group = TypeVar("Group", bound=Mapping[str, object])
# Takes an option's name and whatever was given for it. Returns the value to use, or raises a `DtomoError`.
Check = Callable[[str, Any], object]


@dataclass(frozen=True)
class Flag:
    """How an option is spelt on the command line, where its name gets dashes.

    The flag takes a number, or nothing, if the option's type is int, float or bool. Otherwise it takes text.
    A switch that a recipe can set has a --no- form too.
    """

    metavar: str | None = None  # stands for the value in --help
    parse: Callable[[str], object] | None = None  # from the text to the keyword's value
    array_unless: tuple[str, ...] | None = None  # the text names an array's file, unless it is one of these words


@dataclass(frozen=True)
class Option:
    """What goes beside an option's type in `Annotated`. With `flag=None` the option exists only in Python.

    `check` knows only the value. What depends on the scan or the operator is checked where those are known.
    """

    help: str
    default: bool | float | str | tuple[float, ...] | None = None
    check: Check | None = None
    flag: Flag | None = Flag()

    def checked(self, name: str, value: object) -> object:
        if isinstance(value, str) and self.flag and self.flag.parse:  # the flag's own text serves in Python too
            with suppress(ValueError):  # then the check says what is wrong
                value = self.flag.parse(value)
        is_unset = value is None and self.default is None
        if is_unset or self.check is None:
            return value
        return self.check(name, value)


def dashed(name: str) -> str:
    """An option's name as its flag and a recipe spell it."""
    return name.replace("_", "-")


def options_in(group: type) -> dict[str, Option]:
    return {name: get_args(annotation)[1] for name, annotation in group.__annotations__.items()}


def checked(group: type[Group], given: Mapping[str, object]) -> Group:
    """Every option of `group`: the checked value if it is among the `given` ones, and else its default."""
    values = {}
    for name, option in options_in(group).items():
        values[name] = option.checked(name, given.get(name, option.default))
    return cast(Group, values)


def those_of(group: type[Group], given: Mapping[str, object]) -> Group:
    """The `given` options that belong to `group`, as they were given."""
    return cast(Group, {name: value for name, value in given.items() if name in group.__annotations__})


def changed_from_default(group: type, options: Mapping[str, object]) -> list[str]:
    """The names of those checked `options` of `group` that are not at their defaults."""
    names = []
    for name, option in options_in(group).items():
        value = options[name]
        is_default = value is None or (isinstance(value, str | int | float) and value == option.default)
        if not is_default:
            names.append(name)
    return names


def refuse_unknown(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name in known:
            continue
        message = f"Unknown option {name!r}."
        if nearest := get_close_matches(name, known, n=1):
            message += f" Did you mean {nearest[0]!r}?"
        raise DtomoError(message)


# The usual checks, beside `positive_number`.


def at_least(least: int) -> Check:
    return lambda name, value: whole_number(name, value, least=least)


def among(choices: Collection[str]) -> Check:
    return lambda name, value: one_of(name, value, choices)


def not_negative(name: str, value: object) -> float:
    return positive_number(name, value, or_zero=True)
