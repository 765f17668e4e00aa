"""Rewrites the tables of options in reference.md from their declarations: python docs/option_tables.py"""

import inspect
import re
from pathlib import Path

import dtomo
from dtomo.options.beamtime_options import RecipeOption, SeriesOption, WatchOption
from dtomo.options.cluster_options import ClusterOptions
from dtomo.options.keywords import PreviewOptions
from dtomo.options.matrix_options import MatrixOptions
from dtomo.options.option import Option, options_in
from dtomo.options.output_options import ExportOptions, OutputOptions
from dtomo.options.run_options import CallbackOption
from dtomo.options.sample_options import NonlinearOptions, SampleOptions
from dtomo.options.scan_options import ScanOptions
from dtomo.options.solve_options import SolveOptions
from dtomo.options.volume_options import RegionOption, VolumeOptions

REFERENCE = Path(__file__).with_name("reference.md")
TABLES = re.compile(r"(?<=<!-- options -->\n).*(?=<!-- end -->)", re.DOTALL)
GROUPS = {
    "[The scan](scans.md)": [ScanOptions],
    "[The volume](scans.md#the-volume)": [VolumeOptions],
    "[The solver](methods.md)": [SolveOptions],
    "[A part of a scan](beamtimes.md#time-series)": [RegionOption, SeriesOption],
    "[The sampler](methods.md#error-bars)": [SampleOptions],
    "A nonlinear model": [NonlinearOptions],
    "[A recipe](beamtimes.md#recipes)": [RecipeOption],
    "[A batch](beamtimes.md#batches)": [WatchOption],
    "[A preview](methods.md#preview)": [PreviewOptions],
    "[The cluster](clusters.md) and the output": [ClusterOptions, OutputOptions],
    "[Watching a run](python.md#watching-a-run)": [CallbackOption],
    "[A matrix](python.md#matrices)": [MatrixOptions],
    "[An export](scans.md#export)": [ExportOptions],
}


def functions_that_take(options: dict[str, Option]) -> list[str]:
    functions = [name for name in dtomo.__all__ if inspect.isfunction(getattr(dtomo, name))]
    return [name for name in functions if options.keys() <= inspect.signature(getattr(dtomo, name)).parameters.keys()]


def row(name: str, option: Option) -> str:
    default = "" if option.default is None or option.default is False else f"={option.default!r}"
    meaning = option.help
    if option.flag is None:
        meaning += " (No flag.)"
    return f"| `{name}{default}` | {meaning} |".replace("='", '="').replace("'` |", '"` |')


def tables() -> str:
    lines = []
    described: list[tuple[str, Option]] = []
    for title, groups in GROUPS.items():
        options = {name: option for group in groups for name, option in options_in(group).items()}
        takers = ", ".join(f"`{name}`" for name in functions_that_take(options))
        as_above = [f"`{name}`" for name, option in options.items() if (name, option) in described]
        also = f", with {', '.join(as_above)} as above" if as_above else ""
        lines += [f"### {title}", "", f"Taken by {takers}{also}.", "", "| Keyword | Meaning |", "|---|---|"]
        lines += [row(name, option) for name, option in options.items() if (name, option) not in described]
        lines.append("")
        described += options.items()
    return "\n".join(lines)


def current_reference() -> str:
    return TABLES.sub(lambda _: tables(), REFERENCE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    REFERENCE.write_text(current_reference(), encoding="utf-8")
