"""Options from a recipe, which is a TOML file or a finished volume, under those that are given.

The command line reads a recipe before it starts its workers, so this loads neither Dask nor the solvers.
"""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from fnmatch import fnmatchcase
from posixpath import dirname, splitext
from typing import cast

from dtomo.api.places import with_absolute_places
from dtomo.api.volume_recipes import SCANS, lacking_in, recipe_text
from dtomo.api.warning import logger, warn
from dtomo.array_types import Location
from dtomo.errors import WARNING, DtomoError
from dtomo.options.cluster_options import LocalClusterOptions, RunningClusterOptions
from dtomo.options.keywords import (
    BatchKeywords,
    ExportKeywords,
    PreviewKeywords,
    SampleScanKeywords,
    SolveKeywords,
)
from dtomo.options.matrix_options import MatrixOptions
from dtomo.options.option import Group, dashed, options_in
from dtomo.options.signatures import Keyword, keywords_in
from dtomo.store import files
from dtomo.store.credentials import without_credentials
from dtomo.store.text import decode

Tell = Callable[[str], None]

LARGEST_BYTES = 1 << 20
_GROUPS = MatrixOptions, ExportKeywords, PreviewKeywords, SampleScanKeywords, SolveKeywords, BatchKeywords
KEYS = {name: keyword for name, keyword in keywords_in(*_GROUPS).items() if keyword.option.flag and name != "recipe"}
# Options that cannot go together. If one of a side is given, a recipe's of the other side give way.
RIVALS = [
    ({"smoothing", "noise_norm", "tau"}, {"strength"}),
    ({"overwrite"}, {"resume"}),
    ({*options_in(RunningClusterOptions)} - {"scratch"}, {*options_in(LocalClusterOptions)}),
    ({"client"}, {"scheduler", "tls"}),
    ({"angles"}, {"angles_path"}),
]
_TYPES = {bool: "true or false", int: "a whole number", float: "a number"}


@dataclass(frozen=True)
class Recipe:
    options: dict[str, object] = field(default_factory=dict)
    by_scan: dict[str, dict[str, object]] = field(default_factory=dict)  # for the scans that a name or pattern fits
    lacking: dict[str, str] = field(default_factory=dict)  # options that a volume could not record, and a warning

    def under(self, given: Group, group: type, scan: object, tell: Tell) -> Group:
        """The `given` options, and those of the recipe that the `group` has and that are not at odds with them."""
        offered = dict(self.options)
        for pattern, own in self.by_scan.items():
            if _is_named(scan, pattern):
                offered = _without_rivals(offered, own) | own
        flags = {name: value for name, value in given.items() if name != "recipe"}
        taken = {
            name: value for name, value in _without_rivals(offered, flags).items() if name in group.__annotations__
        }
        if unused := offered.keys() - taken.keys() - flags.keys():
            tell(f"Not used here, of the recipe: {', '.join(sorted(map(dashed, unused)))}.")
        given_before = getattr(scan, "opened_with", {})
        for name, warning in self.lacking.items():
            if name not in flags and name not in given_before and (name in group.__annotations__ or name not in KEYS):
                tell(WARNING + warning)
        return cast(Group, taken | flags)


def tell_a_program(notice: str) -> None:
    if notice.startswith(WARNING):
        warn(notice.removeprefix(WARNING))
    else:
        logger.info(notice)


def with_recipe(given: Group, group: type, scan: object = None, tell: Tell = tell_a_program) -> Group:
    """The options of a call that takes this `group`, with its recipe's in the place of `recipe`."""
    return recipe_at(cast(Location | None, given.get("recipe"))).under(given, group, scan, tell)


def recipe_at(name: Location | None) -> Recipe:
    if name is None:
        return Recipe()
    location = files.absolute(name)
    if not files.exists(location):
        raise DtomoError(f"The recipe {location} does not exist.")
    if files.is_folder(location):
        return _Reader(recipe_text(location), location).recipe(lacking_in(location))
    try:
        with files.filesystem(location).open(location) as file:
            content = file.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise DtomoError(f"Cannot read the recipe {location}: {error.strerror or error}.") from error
    if len(content) > LARGEST_BYTES:
        raise DtomoError(f"{location} is too large for a recipe, which is a TOML file of options or a finished volume.")
    return _Reader(decode(content, location), location).recipe({})


def _is_named(scan: object, pattern: str) -> bool:
    """Whether a scan's path ends like this, with or without its extension."""
    location = files.absolute(scan) if isinstance(scan, str | os.PathLike) else getattr(scan, "location", None)
    if location is None:
        return False
    location = without_credentials(location)
    parts = pattern.rstrip("/").count("/") + 1
    endings = ["/".join(name.split("/")[-parts:]) for name in (location, splitext(location)[0])]
    return any(ending == pattern.rstrip("/") or fnmatchcase(ending, pattern) for ending in endings)


def _without_rivals(offered: dict[str, object], first: Mapping[str, object]) -> dict[str, object]:
    """The `offered` options that can go with those that come `first`."""
    outranked: set[str] = set()
    given = {name for name, value in first.items() if value is not None and value is not False}
    for one_side, other_side in RIVALS:
        outranked |= other_side if given & one_side else set()
        outranked |= one_side if given & other_side else set()
    if "angles" in given:  # these describe the recipe's own
        outranked |= {"endpoint", "angle_column", "angle_rows"} if "angles" in offered else set()
    if offered and first.get("method") not in (None, offered.get("method", "cgls")):
        from dtomo.solvers.registry import METHODS, method_named

        of_some_methods = {name for method in METHODS.values() for name in method.takes}
        outranked |= of_some_methods - set(method_named(str(first["method"])).takes)
    return {name: value for name, value in offered.items() if name not in outranked}


class _Reader:
    """Every mistake is told with its line."""

    def __init__(self, text: str, location: str) -> None:
        self.lines = text.splitlines()
        self.location = location

    def recipe(self, lacking: dict[str, str]) -> Recipe:
        try:
            document = tomllib.loads("\n".join(self.lines) + "\n")
        except tomllib.TOMLDecodeError as error:
            raise self._not_toml(error) from None
        tables = document.pop(SCANS, {})
        if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
            raise self._mistake(SCANS, 0, f'The options of one scan stand under a line such as [{SCANS}."tooth.h5"].')
        headings = [number for number, line in enumerate(self.lines) if re.match(rf"\s*\[\s*{SCANS}\b", line)]
        by_scan = {}
        for name, table in tables.items():
            first_line = next((number for number in headings if name in self.lines[number]), 0)
            by_scan[name] = self._options(table, first_line)
        return Recipe(self._options(document, 0), by_scan, lacking)

    def _options(self, table: dict[str, object], first_line: int) -> dict[str, object]:
        options: dict[str, object] = {}
        for key, value in table.items():
            try:
                name, value = _option(key, value)
                if name in options:
                    raise DtomoError(f"{dashed(name)} is given twice.")
            except DtomoError as error:
                raise self._mistake(key, first_line, str(error)) from None
            options[name] = value
        return with_absolute_places(options, dirname(self.location))

    def _mistake(self, key: str, first_line: int, text: str) -> DtomoError:
        begins_with_it = re.compile(rf"""[\s\[]*["']?{re.escape(key)}["']?\s*[=.\]]""")
        numbers = [number for number, line in enumerate(self.lines) if begins_with_it.match(line)]
        number = next((number for number in numbers if number >= first_line), first_line)
        return DtomoError(f"Line {number + 1} of {self.location}: {text}")

    def _not_toml(self, error: tomllib.TOMLDecodeError) -> DtomoError:
        cause, _, place = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", place)
        number = min(int(found[1]), len(self.lines)) if found else len(self.lines)
        line = self.lines[number - 1].strip()
        advice = 'Write one option a line, as in method = "tv", smoothing = 0.5 or remove-rings = true.'
        if "\\" in line:
            advice = "Put a path with backslashes in single quotes."
        elif "overwrite" in cause:
            advice = "An option is given twice."
        return DtomoError(f"Line {number} of {self.location} is not TOML: {line[:80]!r}. {cause}. {advice}")


def _option(key: str, value: object) -> tuple[str, object]:
    """The keyword and its value, for a key that is spelt like the flag or like the keyword."""
    name = key.lstrip("-").replace("-", "_")
    opposite = KEYS.get(name.removeprefix("no_"))
    if name not in KEYS and opposite and opposite.flag_type is bool:
        return opposite.name, not _value(opposite, value)
    if name in KEYS:
        return name, _value(KEYS[name], value)
    if isinstance(value, dict):
        raise DtomoError(
            f'A recipe has no section [{key}]. Leave that line out, or write [{SCANS}."{key}"] for a scan.'
        )
    nearest = get_close_matches(dashed(name).lower(), list(map(dashed, KEYS)), n=1, cutoff=0)
    raise DtomoError(f"Unknown option {key!r}. Did you mean {nearest[0]!r}?")


def _value(keyword: Keyword, value: object) -> object:
    name = dashed(keyword.name)
    kind = keyword.flag_type
    if isinstance(value, str) and re.search(r"[\b\t\n\f\r]", value):
        raise DtomoError(f"A backslash in {name} has become a control character. Put a path in single quotes.")
    if kind in (int, float) and isinstance(value, str):
        try:
            value = kind(value)
        except ValueError:
            raise DtomoError(f"{name} takes {_TYPES[kind]}, not {value!r}.") from None
    if kind in _TYPES and type(value) is not kind and (kind, type(value)) != (float, int):
        raise DtomoError(f"{name} takes {_TYPES[kind]}, not {value!r}.")
    if kind is str and not _may_stand_for_text(keyword, value):
        raise DtomoError(f"{name} takes a text in quotes, not {value}.")
    if isinstance(value, str):
        value = keyword.parsed(value)
    assert keyword.option.flag
    if keyword.option.flag.array_unless is None:  # or else it may name a file, which is read later
        keyword.option.checked(name, value)
    return value


def _may_stand_for_text(keyword: Keyword, value: object) -> bool:
    """Numbers and lists can, where Python takes those too. TOML makes a time of day of 10:20:30."""
    takes_only_text = keyword.type_name.removesuffix(" | None") in ("str", "str | path")
    if isinstance(value, bool):
        return keyword.name == "beam_hardening"
    if isinstance(value, dict):
        return keyword.name == "adjust"
    return isinstance(value, str) or (isinstance(value, int | float | list) and not takes_only_text)
