"""The recipe of a finished volume, as TOML."""

from collections.abc import Mapping

import tomli_w

from dtomo.errors import DtomoError
from dtomo.legibility import encodable, one_line
from dtomo.options.keywords import ResultOptions
from dtomo.options.option import dashed, options_in
from dtomo.options.spelling import Spelt, spelt
from dtomo.store import header, replacing
from dtomo.store.header import Header

SCANS = "scans"  # the table in which single scans have theirs
OF_ONE_SCAN = ("center", "adjust", "noise_norm", "region")
UNRECORDED = (
    "The volume is from a release that did not record how its scan was opened. "
    "If it was made with --angles, --flats, --paganin, --align or the like, give those again."
)


def recipe_text(store: str) -> str:
    found = _header_of(store)
    summary = found["summary"]
    scan = found["origin"].get("scan") if "origin" in found else None
    options = _options_of(found)
    if "rounds" in summary:  # which spare the search, and hold its smoothing
        options.pop("smoothing", None)
        options |= {"strength": summary["strength"], "rounds": summary["rounds"]}
    of_this_scan = {name: options.pop(name) for name in OF_ONE_SCAN if options.get(name) is not None}

    lines = [_comment(f"The recipe of {store}"), *_entries({"method": summary.get("method")} | options)]
    lines += [_comment(warning) for warning in _lacking(found).values()]

    what_was_found = spelt({"center": summary.get("center"), "roll": summary.get("roll") or None})
    if summary.get("direction") == "reversed":
        what_was_found["direction"] = "reversed"
    of_its_own = {name: value for name, value in what_was_found.items() if name not in options} | of_this_scan
    if of_its_own:
        lines += ["", _comment("Of this scan alone. A run finds them for each scan.")]
        lines += map(_comment, _entries(of_its_own))
    if of_this_scan and scan:
        heading = tomli_w.dumps({SCANS: {encodable(scan): {}}}).strip()
        lines += ["", _comment("These were given, and hold for no other scan."), heading, *_entries(of_this_scan)]
    return "\n".join(lines) + "\n"


def lacking_in(store: str) -> dict[str, str]:
    """For each option that the recipe cannot hold, a warning."""
    return _lacking(_header_of(store))


def _header_of(store: str) -> Header:
    replacing.settle(store)
    found = header.read(store, "volume", "series", "posterior")
    if "offsets" in found["summary"] or "geometry" not in found["summary"]:
        raise DtomoError(f"{store} was not reconstructed from a scan, and so has no recipe.")
    return found


def _lacking(found: Header) -> dict[str, str]:
    options = _options_of(found)
    names = [name for name, value in options.items() if value is None]
    if "origin" not in found:
        return {"": UNRECORDED}
    if not found["origin"].get("scan"):
        names += [name for name in OF_ONE_SCAN if name in options]
    return {name: f"The volume was made with {name} from Python, which its recipe does not hold." for name in names}


def _options_of(found: Header) -> dict[str, Spelt]:
    if "origin" in found:
        return dict(found["origin"]["options"])
    # A release has only its choices, in which arrays and files are digests, and rows are named even if all were used.
    choices = found["choices"]
    kept = {name: value for name, value in choices.items() if name in options_in(ResultOptions) and name != "matrix"}
    if isinstance(binning := choices.get("binning"), list):
        kept["bin"] = binning[1]
    return {name: None if str(value).startswith("array (") else value for name, value in spelt(kept).items()}


def _entries(options: Mapping[str, Spelt]) -> list[str]:
    written = {name: encodable(value) if isinstance(value, str) else value for name, value in options.items()}
    return tomli_w.dumps({dashed(name): value for name, value in written.items() if value is not None}).splitlines()


def _comment(text: str) -> str:
    return f"# {one_line(text)}"
