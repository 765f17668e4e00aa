"""The options that solving and sampling share."""

from typing import TYPE_CHECKING, Annotated, TypedDict

from dtomo.errors import DtomoError
from dtomo.options.option import Option, at_least

if TYPE_CHECKING:
    from dtomo.driver.events import Callback

BOUNDARIES = ("dirichlet", "periodic", "neumann")


def _function(name: str, value: object) -> object:
    if not callable(value):
        raise DtomoError(f"{name} must be a function that takes an event, not {value!r}.")
    return value


class SeedOption(TypedDict, total=False):
    seed: Annotated[int, Option("The seed of all random choices.", 0, at_least(0))]


class StreamingOption(TypedDict, total=False):
    streaming: Annotated[
        bool | None,
        Option("Keep the state in scratch and not in memory. The plan decides by default, and may go slab by slab."),
    ]


class CallbackOption(TypedDict, total=False):
    callback: Annotated[
        "Callback | None",
        Option("Gets an Event after each iteration, and stops the run by returning True.", check=_function, flag=None),
    ]
