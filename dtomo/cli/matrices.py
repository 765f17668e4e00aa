"""The command on a system that is given as files."""

import time
from typing import Annotated, Any

import typer

from dtomo.cli import flags, output, running
from dtomo.cli.flags import with_flags
from dtomo.errors import DtomoError

QUICKER_HERE = 1 << 24  # entries below which a cluster's round trips would take longer than the products


@with_flags(flags.SOLVE, flags.MATRIX, flags.RUN, flags.JSON)
def solve(
    a: Annotated[
        str, typer.Argument(metavar="A", help="A store, Matrix Market, .npz or .mat. FILE:NAME picks a variable.")
    ],
    b: Annotated[str, typer.Argument(metavar="B", help="The same, .npy, text or a Zarr array.")],
    out: Annotated[str, typer.Argument(metavar="OUT", help="A Zarr store, or a .npy, .mtx, .mat, .txt or .csv file.")],
    json: bool = False,
    **options: Any,
) -> None:
    """Solve A x = b for a matrix of your own."""
    began = time.monotonic()
    from dtomo.api import array_files as arrays
    from dtomo.api.operators import matrix
    from dtomo.api.solving import solve_request
    from dtomo.store.files import absolute

    is_plain = out.lower().endswith(arrays.PLAIN_SUFFIXES)
    if is_plain:
        if options.get("resume"):
            raise DtomoError("Only a run into a Zarr store can be resumed.")
        arrays.check_plain_output(absolute(out), options.pop("overwrite", False))
    path, variable = arrays.split_variable(a)
    A = matrix(path, variable=variable, **{name: options.pop(name) for name in flags.MATRIX if name in options})
    request, destination = solve_request(A, arrays.read_array(b), None if is_plain else out, options)
    if destination.dry_run:
        running.show_plan(request, json)
        return
    if A.entries < QUICKER_HERE and not (request.place.scheduler or request.place.starts_a_cluster):
        result = request.run(quietly=True)
        for notice in result.notices:
            output.note(notice)
    else:
        result = running.run(request)
    if is_plain:
        arrays.write_array(absolute(out), result.x)
    running.report(result, began, json, output=absolute(out))
