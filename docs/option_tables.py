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
from dtomo.options.volume_options import VolumeOptions

REFERENCE = Path(__file__).with_name("reference.md")
TABLES = re.compile(r"(?<=<!-- options -->\n).*(?=<!-- end -->)", re.DOTALL)
GROUPS = {
    "[The scan](scans.md)": ScanOptions,
    "[The volume](scans.md#the-grid)": VolumeOptions,
    "[The solver](methods.md)": SolveOptions,
    "[The sampler](methods.md#error-bars)": SampleOptions,
    "[A recipe](beamtimes.md#recipes)": RecipeOption,
    "[A time series](beamtimes.md#time-series)": SeriesOption,
    "[A batch](beamtimes.md#batches)": WatchOption,
    "A preview": PreviewOptions,
    "A nonlinear model": NonlinearOptions,
    "[The cluster](clusters.md)": ClusterOptions,
    "The output": OutputOptions,
    "[Watching a run](methods.md#watching-a-run)": CallbackOption,
    "[A matrix](methods.md#matrices)": MatrixOptions,
    "An export": ExportOptions,
}


def functions_that_take(group: type) -> list[str]:
    functions = [name for name in dtomo.__all__ if inspect.isfunction(getattr(dtomo, name))]
    wanted = options_in(group).keys()
    return [name for name in functions if wanted <= inspect.signature(getattr(dtomo, name)).parameters.keys()]


def row(name: str, option: Option) -> str:
    default = "" if option.default is None else f"`{option.default!r}`".replace("'", '"')
    meaning = option.help
    if option.flag is None:
        meaning += " (No flag.)"
    return f"| `{name}` | {default} | {meaning} |"


def tables() -> str:
    lines = []
    for title, group in GROUPS.items():
        takers = ", ".join(f"`{name}`" for name in functions_that_take(group))
        lines += [f"### {title}", "", f"Taken by {takers}.", "", "| Keyword | Default | Meaning |", "|---|---|---|"]
        lines += [row(name, option) for name, option in options_in(group).items()]
        lines.append("")
    return "\n".join(lines)


def current_reference() -> str:
    return TABLES.sub(lambda _: tables(), REFERENCE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    REFERENCE.write_text(current_reference(), encoding="utf-8")
