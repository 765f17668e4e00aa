"""`dtomo.solve`."""

from dataclasses import replace
from typing import Any

import numpy as np

from dtomo.api.operators import as_operator, matrix
from dtomo.api.options import checked, conformed, split, with_arrays
from dtomo.api.places import Place, Staging, Temporary
from dtomo.api.results import Result
from dtomo.api.running import Destination, Request
from dtomo.errors import DtomoError, one_of
from dtomo.operators import Operator
from dtomo.operators.products import real_array, systems_in, working_dtype
from dtomo.pipeline.fingerprints import described, digest_of, files_digest
from dtomo.pipeline.options import SolveOptions
from dtomo.pipeline.solve import Solve


def solve(A: Any, b: Any, *, output: Any = None, **options: Any) -> Result:
    """Solve A x = b by any method. docs/reference.md lists the options, and docs/methods.md the methods.

    `A` is an operator of dtomo's, a SciPy or NumPy matrix, or a `LinearOperator`. Each column of a `b` of shape (m, k)
    is a system of its own. The usual options are method="cgls", stop="auto", max_iterations, noise_norm, tau=1.02,
    relaxation="auto", bounds, x0, seed=0, client and scratch. With `output` the solution goes to that Zarr store,
    and the run can be resumed.
    """
    request, destination = solve_request(A, b, output, options)
    return request.plan() if destination.dry_run else request.run()


def solve_request(A: Any, b: Any, output: Any, given: dict[str, Any]) -> tuple[Request, Destination]:
    options, place, destination = split(given, SolveOptions, Place, Destination)
    options = checked(options)
    A, b = fitted(as_operator(A), b)
    if options.preconditioner is not None:
        options = replace(options, preconditioner=_preconditioner(options.preconditioner, A))
    with_arrays(options, A, lambda array: array)  # so that a wrong shape shows before a cluster is started
    fields, owner = placed(A, b, output, options, place, destination)

    def build(client: Any) -> tuple[Solve, Temporary]:
        staging = Staging(inputs_folder(place, fields), client)
        staged = with_arrays(options, A, staging.array)
        if staged.preconditioner is not None:
            staged = replace(staged, preconditioner=staging.operator(staged.preconditioner))
        data = conformed("b", b, A.range, A.data_shape, staging.array)
        return Solve(A=staging.operator(A), b=data, options=staged, temporary=staging.used, **fields), staging.folder

    return Request(options.method, place, build, owner), destination


def fitted(A: Operator, b: Any) -> tuple[Operator, Any]:
    """The operator for the type of `b` and for its columns."""
    b = real_array("b", b)
    systems = systems_in("b", tuple(b.shape), A.range, A.data_shape)
    return A.for_systems(systems, working_dtype(A.dtype, b.dtype)), b


def placed(
    A: Operator, b: Any, output: Any, options: Any, place: Place, destination: Destination
) -> tuple[dict[str, Any], Any]:
    """The fields of an `OperatorWork` that say where it reads and writes, and the owner of its temporary results."""
    sources = [location] if (location := getattr(A, "location", None)) else []
    fields: dict[str, Any] = {"name": repr(A).strip("<>"), "sources": tuple(sources)}
    if output is None:
        if destination.resume or destination.overwrite:
            raise DtomoError("resume and overwrite go with an output.")
        owner = Temporary(place.scratch)
        return fields | {"scratch": owner.location, "choices": {"method": getattr(options, "method", None)}}, owner
    choices = described(options) | {"A": digest_of([A, files_digest(sources)]), "b": digest_of(b)}
    return fields | destination.fields(output, place, sources) | {"choices": choices}, None


def inputs_folder(place: Place, fields: dict[str, Any]) -> Temporary:
    return Temporary(place.scratch or (fields.get("output") or "").rpartition("/")[0], "dtomo-inputs")


def _preconditioner(given: Any, A: Operator) -> Operator:
    """An operator that stands for the inverse of A. A vector is its diagonal, and 'jacobi' is one over A's."""
    from scipy.sparse import diags_array

    if isinstance(given, str):
        one_of("preconditioner", given, ("jacobi",))
        starts = np.cumsum([0, *(length for length, _ in A.row_blocks())])
        diagonal = np.concatenate(
            [build().to_scipy().diagonal(k) for k, (_, build) in zip(starts, A.row_blocks(), strict=False)]
        )
        if (diagonal <= 0).any():
            raise DtomoError(
                "cg needs a positive definite matrix, and this one's diagonal is not positive. Use method='gmres'."
            )
        given = 1 / diagonal
    P = matrix(diags_array(np.asarray(given, float))) if np.ndim(given) == 1 else as_operator(given)
    if P.shape != (A.shape[1],) * 2:
        raise DtomoError(f"The preconditioner has the shape {P.shape}, but A has {A.shape[1]} unknowns.")
    return P
