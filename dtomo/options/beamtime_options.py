"""The options for more than one scan or one volume: recipes, batches and time series."""

from typing import TYPE_CHECKING, Annotated, NamedTuple, TypedDict

from dtomo.errors import DtomoError, whole_number
from dtomo.options.option import Flag, Option

if TYPE_CHECKING:
    from dtomo.array_types import Location


class Windows(NamedTuple):
    """Time steps of so many `views`, each of which begins `step` views after the last."""

    views: int
    step: int


def _series(name: str, value: object) -> Windows | str:
    if isinstance(value, str) and value == "auto":
        return value
    numbers = list(value) if isinstance(value, tuple | list) else [value]
    if isinstance(value, str):
        numbers = [int(part) if part.strip().isdecimal() else part for part in value.split(":")]
    try:
        views, step = numbers * 2 if len(numbers) == 1 else numbers
        return Windows(whole_number(name, views, least=2), whole_number(name, step))
    except (DtomoError, ValueError):
        raise DtomoError(
            f"{name} must be auto, a number of views such as 900, or views and a step such as 900:300, not {value!r}."
        ) from None


class RecipeOption(TypedDict, total=False):
    recipe: Annotated[
        "Location | None",
        Option("A TOML file of options, or a finished volume. Options that are given come first.", flag=Flag("FILE")),
    ]


class SeriesOption(TypedDict, total=False):
    series: Annotated[
        int | str | tuple[int, int] | None,
        Option(
            "Cut the scan into time steps of N views, STEP views apart. auto takes each half or whole turn.",
            check=_series,
            flag=Flag("N[:STEP]|auto"),
        ),
    ]


class WatchOption(TypedDict, total=False):
    watch: Annotated[bool, Option("Go on with scans that arrive later, until Ctrl-C.", False)]
