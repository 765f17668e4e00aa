"""The `dtomo` command."""

import sys
from typing import Annotated

import typer

from dtomo.cli import matrices, output, scans, service
from dtomo.errors import DtomoError
from dtomo.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
for command in (
    *(scans.demo, scans.reconstruct, scans.info, scans.center, scans.export, scans.sample, matrices.solve),
    *(service.serve, service.worker, service.certificates, service.submit, service.status, service.cancel),
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dtomo {__version__}")
        raise typer.Exit


@app.callback()
def _dtomo(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Iterative tomographic reconstruction on CPUs, from a laptop to a Dask cluster."""


def main() -> None:
    try:
        app(prog_name="dtomo")
    except DtomoError as error:
        output.note(f"Error: {error}")
        sys.exit(2)
    except SystemExit as leaving:
        if leaving.code == 130:
            output.note("Interrupted. A run that had begun can go on with --resume.")
        raise
