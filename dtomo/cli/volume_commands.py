"""The commands on finished volumes."""

from collections.abc import Mapping
from typing import Annotated, Unpack

import typer

from dtomo.cli import output, running
from dtomo.cli.flags import AsJson, OutArgument, with_recipe
from dtomo.errors import DtomoError
from dtomo.options.keywords import ExportKeywords, RunKeywords
from dtomo.options.option import dashed

VolumesArgument = Annotated[list[str], typer.Argument(metavar="VOLUME.zarr...", show_default=False)]
MOST_FILES_NAMED = 3


def export(
    volumes: VolumesArgument,
    target: Annotated[str, typer.Argument(metavar="TARGET")],
    json: AsJson = False,
    **options: Unpack[ExportKeywords],
) -> None:
    """Write volumes for a viewer. The formats are TIFF, MRC, HDF5, NRRD, NIfTI, DICOM and raw with a .vgi."""
    from dtomo.api.export import exported

    written = exported(volumes, target, with_recipe(options, ExportKeywords))
    for notice in written["notices"]:
        output.tell(notice)
    if json:
        output.show_json(written)
        return
    facts = {"Output": f"{_some_of(written['files'])} ({written['format']}, {written['dtype']})"}
    if written["dtype"] != "float32":
        sign = "-" if written["offset"] < 0 else "+"
        facts["Value"] = f"stored × {written['scale']:.9g} {sign} {abs(written['offset']):.9g}"
    output.show(facts)


def stitch(volumes: VolumesArgument, out: OutArgument, json: AsJson = False, **options: Unpack[RunKeywords]) -> None:
    """Join volumes that were scanned at several heights."""
    options = with_recipe(options, RunKeywords)
    began = running.begin(options)
    from dtomo.api.stitch import stitch_request

    running.report(running.run(stitch_request(volumes, out, options)), began, json)


def recipe(volume: Annotated[str, typer.Argument(metavar="VOLUME.zarr")]) -> None:
    """Print the options that made a volume, as TOML for --recipe."""
    from dtomo.api.volume_recipes import recipe_text
    from dtomo.store import files

    output.show_file(recipe_text(files.absolute(volume)))


def is_a_volume(name: str) -> bool:
    from dtomo.store import files, header

    location = files.absolute(name)
    return files.is_folder(location) and header.peek(location) is not None


def describe(volume: str, options: Mapping[str, object], *, as_json: bool) -> None:
    """What `info` shows of a store."""
    from dtomo.store import files, header, replacing

    location = files.absolute(volume)
    for name in options:
        raise DtomoError(f"{location} is no scan but a result of dtomo's, so --{dashed(name)} does not apply.")
    replacing.settle(location)
    found = header.read(location, "volume", "series", "posterior", "solution", complete=False)
    summary = found.get("summary", {})
    origin = found.get("origin")
    if as_json:
        own = {name: found.get(name) for name in ("format", "version", "complete", "written_by", "origin")}
        output.show_json({**summary, **own, "output": location})
        return

    state = "" if found["complete"] else ", incomplete"
    facts: dict[str, str | None] = {"Store": f"{location} ({found['format']}{state})"}
    if origin:
        facts |= {
            "Scan": origin.get("scan") or ("an array" if "scan" in origin else None),
            "Flats": _some_of(origin.get("flats", [])),
            "Darks": _some_of(origin.get("darks", [])),
            "Command": origin["command"],
            "Date": origin["date"],
            "Versions": ", ".join(f"{name} {version}" for name, version in origin["versions"].items()),
        }
    else:
        facts["Versions"] = f"dtomo {found['written_by']}, which did not record where it came from"
    output.show(facts | running.facts_of(summary | {"origin": origin} if origin else summary))
    notices = summary.get("notices", [])
    if summary.get("findings") == []:
        notices = [*notices, "The checks found no fault."]
    if notices:
        print("", *map(output.plain, notices), sep="\n")


def _some_of(names: list[str]) -> str | None:
    if len(names) > MOST_FILES_NAMED:
        return f"{names[0]} and {len(names) - 1} more"
    return ", ".join(names) or None
