"""The `dtomo` command."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from dtomo.cli import (
    batch_command,
    cluster_commands,
    job_commands,
    output,
    scan_commands,
    solve_command,
    volume_commands,
)
from dtomo.cli.flags import Command, with_flags
from dtomo.cli.help_page import CommandInSections
from dtomo.errors import DtomoError, out_of_memory
from dtomo.options.sample_options import SCAN_DEFAULTS
from dtomo.version import __version__

INTERRUPTED = 130  # the status with which a program leaves on Ctrl-C
RESUMING = "A run that had begun can go on with --resume."

COMMANDS = (
    with_flags(scan_commands.demo),
    with_flags(scan_commands.reconstruct),
    with_flags(scan_commands.info),
    with_flags(scan_commands.preview),
    with_flags(scan_commands.center),
    with_flags(volume_commands.export),
    with_flags(volume_commands.recipe),
    with_flags(batch_command.batch),
    with_flags(volume_commands.stitch),
    with_flags(scan_commands.sample, SCAN_DEFAULTS),
    with_flags(solve_command.solve),
    with_flags(cluster_commands.serve),
    with_flags(cluster_commands.worker),
    with_flags(cluster_commands.certificates),
    with_flags(job_commands.submit),
    with_flags(job_commands.status),
    with_flags(job_commands.cancel),
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dtomo {__version__}")
        raise typer.Exit


def _dtomo(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Iterative tomographic reconstruction on CPUs, from a laptop to a Dask cluster."""


def _app_of(commands: Sequence[Command]) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback()(_dtomo)
    for command in commands:
        app.command(cls=CommandInSections)(command)
    return app


app = _app_of(COMMANDS)


def main() -> None:
    output.suit_code_pages()
    # Typer would make the flags of all commands, which takes a tenth of a second.
    named = [command for command in COMMANDS if [command.__name__] == sys.argv[1:2]]
    try:
        _app_of(named or COMMANDS)(prog_name="dtomo")
    except (DtomoError, MemoryError) as error:
        mistake = out_of_memory(error) if isinstance(error, MemoryError) else error
        output.tell(f"Error: {mistake}")
        _show_as_json(str(mistake))
        sys.exit(output.MISTAKE)
    except SystemExit as leaving:
        if leaving.code == INTERRUPTED:
            remedy = "Run it again to go on." if sys.argv[1:2] == ["batch"] else RESUMING
            output.tell(f"Interrupted. {remedy}")
            _show_as_json("Interrupted.")
        elif usage_error := getattr(leaving.__context__, "format_message", None):
            _show_as_json(usage_error())
        raise
    except Exception as error:
        _show_as_json(f"{type(error).__name__}: {error}")
        raise


def _show_as_json(error: str) -> None:
    """A program that asked for JSON gets it, whatever has happened."""
    if "--json" in sys.argv:
        output.show_json({"error": error})
