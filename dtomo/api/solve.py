"""`dtomo.solve`."""

from typing import Literal, Unpack, overload

from dtomo.api.recipes import with_recipe
from dtomo.api.requests.system_requests import solve_request
from dtomo.api.results import Result
from dtomo.array_types import ArrayInput, Location
from dtomo.operators.matrix_sources import OperatorLike
from dtomo.options.keywords import SolveKeywords
from dtomo.options.output_options import DryRun
from dtomo.options.signatures import with_options
from dtomo.pipeline.planning.plan import Plan


@overload
def solve(
    A: OperatorLike,
    b: ArrayInput,
    *,
    output: Location | None = None,
    dry_run: Literal[False] = False,
    **options: Unpack[SolveKeywords],
) -> Result: ...
@overload
def solve(
    A: OperatorLike,
    b: ArrayInput,
    *,
    output: Location | None = None,
    dry_run: Literal[True],
    **options: Unpack[SolveKeywords],
) -> Plan: ...
@overload
def solve(
    A: OperatorLike, b: ArrayInput, *, output: Location | None = None, dry_run: bool, **options: Unpack[SolveKeywords]
) -> Result | Plan: ...
@with_options
def solve(
    A: OperatorLike,
    b: ArrayInput,
    *,
    output: Location | None = None,
    dry_run: DryRun = False,
    **options: Unpack[SolveKeywords],
) -> Result | Plan:
    """Solve A x = b, or make ‖A x − b‖ small, by any of the methods.

    The run stops at the noise level if that is given or can be read off `b`, and else when it has converged. If
    the solution then blows up, as that of an ill-posed problem does, an earlier iterate is returned with a warning.

    Parameters
    ----------
    A : Operator, matrix or LinearOperator
        An operator of dtomo's, anything that `matrix` takes, or SciPy's `LinearOperator`.
    b : array_like
        The data, as a NumPy, Dask or Zarr array. Each column of a `b` of shape (m, k) is a system of its own.
    output : str or path, optional
        A Zarr store for the solution. With it the run can be resumed.

    Returns
    -------
    Result
        The solution as `x`, and how the run went. With `dry_run` it is a `Plan` instead.

    Examples
    --------
    >>> import dtomo
    >>> problem = dtomo.problems.phillips().with_noise(0.01)
    >>> result = dtomo.solve(problem.A, problem.b, noise_norm=problem.noise_norm)
    >>> result.stop_reason, result.x.shape
    ('discrepancy', (64,))
    """
    request = solve_request(A, b, output, with_recipe(options, SolveKeywords), dry_run=dry_run)
    if dry_run:
        return request.plan()
    return request.run()
