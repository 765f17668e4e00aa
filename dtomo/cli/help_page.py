"""A long --help in sections, with the flags that most scans need first."""

from typing import Protocol

import typer
from typer.core import TyperCommand

USUAL = "method center angles flats darks pixel_size rows bin remove_rings region overwrite resume"
SECTIONS = {
    "The run": "dry_run recipe series watch detach json help",
    "Corrections": "mend remove_outliers beam_hardening paganin energy propagation_distance align roll refine adjust",
    "Geometry": "unit source_to_axis source_to_detector center_row direction tilt_axis pitch laminography",
    "Angles, and parts of the scan": "endpoint angle_unit angle_rows angle_column views columns",
    "Reading the file": "signal axes raw_frames data_path flats_path darks_path angles_path image_key_path",
    "The volume": "volume_shape voxel_size pad model matrix",
    "The picture": "smoothing strength rounds filter weights mask bounds",
    "Stopping": "stop max_iterations noise_norm tau",
    "The solver, for experts": (
        "x0 relaxation subsets order tikhonov regularizer boundary augment preconditioner approximation "
        "spectral_radius seed"
    ),
    "Cores, memory and clusters": (
        "workers threads memory_limit scheduler tls min_workers worker_timeout scratch streaming block_slices"
    ),
}
OWN = "Of this command"  # the flags that no section has
FEWEST_FLAGS = 25  # that are worth sections
SQUARE_SYSTEMS_ONLY = "preconditioner"  # a command on a scan still takes it, to say why it does not apply


class _Formatter(Protocol):
    """Click's, which is a package of its own or a part of Typer, by version."""

    def write_heading(self, heading: str) -> None: ...
    def write_paragraph(self) -> None: ...
    def indent(self) -> None: ...
    def dedent(self) -> None: ...
    def write_dl(self, rows: list[tuple[str, str]]) -> None: ...


class CommandInSections(TyperCommand):
    def format_options(self, ctx: typer.Context, formatter: _Formatter) -> None:  # type: ignore[override]
        arguments = []
        flags = {}
        for parameter in self.get_params(ctx):
            if (line := parameter.get_help_record(ctx)) and parameter.param_type_name == "argument":
                arguments.append(line)
            elif line:
                flags[str(parameter.name)] = line
        for heading, lines in {"Arguments": arguments, **_in_sections(flags)}.items():
            if lines:
                formatter.write_paragraph()
                formatter.write_heading(heading)
                formatter.indent()
                formatter.write_dl(lines)
                formatter.dedent()


def _in_sections(flags: dict[str, tuple[str, str]]) -> dict[str, list[tuple[str, str]]]:
    if len(flags) < FEWEST_FLAGS:
        return {"Options": list(flags.values())}
    left = dict(flags)
    takes_a_scan = "flats" in flags
    if takes_a_scan:
        left.pop(SQUARE_SYSTEMS_ONLY, None)

    def take(names: str) -> list[tuple[str, str]]:
        return [left.pop(name) for name in names.split() if name in left]

    usual = take(USUAL)
    others = {heading: take(names) for heading, names in SECTIONS.items()}
    first_heading = "What most scans need" if takes_a_scan else "What most runs need"
    return {first_heading: usual, OWN: list(left.values()), **others}
