"""The command on a system that is given as files."""

import time
from typing import Annotated, Unpack

import typer

from dtomo.cli import output, running
from dtomo.cli.flags import AsJson, with_recipe
from dtomo.cli.running import report
from dtomo.errors import DtomoError
from dtomo.options.keywords import SolveKeywords
from dtomo.options.matrix_options import MatrixOptions
from dtomo.options.option import those_of
from dtomo.options.output_options import DryRun

QUICKER_HERE = 1 << 24  # entries below which a cluster's round trips would take longer than the products


class SolveFlags(SolveKeywords, MatrixOptions, total=False):
    pass


def solve(
    a: Annotated[
        str, typer.Argument(metavar="A", help="A store, Matrix Market, .npz or .mat. FILE:NAME picks a variable.")
    ],
    b: Annotated[str, typer.Argument(metavar="B", help="The same, .npy, text or a Zarr array.")],
    out: Annotated[str, typer.Argument(metavar="OUT", help="A Zarr store, or a .npy, .mtx, .mat, .txt or .csv file.")],
    json: AsJson = False,
    dry_run: DryRun = False,
    **options: Unpack[SolveFlags],
) -> None:
    """Solve A x = b for a matrix of your own."""
    began = time.monotonic()
    options = with_recipe(options, SolveFlags)
    from dtomo.api import array_files
    from dtomo.api.operators import matrix
    from dtomo.api.requests.system_requests import solve_request
    from dtomo.store.files import absolute

    out = absolute(out)
    is_a_plain_file = out.lower().endswith(array_files.PLAIN_SUFFIXES)
    if is_a_plain_file:
        if options.get("resume"):
            raise DtomoError("Only a run into a Zarr store can be resumed.")
        array_files.check_plain_output(out, options.pop("overwrite", False))
    path, options["variable"] = array_files.split_variable(a)
    A = matrix(path, **those_of(MatrixOptions, options))
    store = None if is_a_plain_file else out
    request = solve_request(A, array_files.read_array(b), store, options, dry_run=dry_run)
    if dry_run:
        running.show_plan(request, json)
        return

    if A.entries < QUICKER_HERE and not request.connection.is_chosen:
        result = request.run(quietly=True)
        for notice in result.notices:
            output.tell(notice)
    else:
        result = running.run(request)
    if is_a_plain_file:
        array_files.write_array(out, result.x)
    report(result, began, json, output=out)
