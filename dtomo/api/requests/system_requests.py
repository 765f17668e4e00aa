"""Requests on an operator and its data: to solve the system, and to sample it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from dtomo.api.array_files import with_arrays_read
from dtomo.api.posteriors import Posterior, posterior_of
from dtomo.api.requests.connection import Connection
from dtomo.api.requests.fitting import (
    as_operator,
    fitted_inputs,
    fitted_system,
    like_b,
    recorded_regularizer,
    staged_inputs,
    stores_behind,
)
from dtomo.api.requests.request import Request, callback_in, store_at
from dtomo.api.requests.staging import Staging
from dtomo.api.results import Result, result_of
from dtomo.api.temporary import Temporary
from dtomo.array_types import ArrayInput, Location
from dtomo.errors import DtomoError, one_of
from dtomo.operators import Operator
from dtomo.operators.matrix_sources import OperatorLike
from dtomo.options.option import those_of
from dtomo.options.sample_options import NonlinearOptions
from dtomo.pipeline.fingerprints import choices_of, digest_of, files_digest
from dtomo.pipeline.jobs.operator_job import Solve
from dtomo.pipeline.jobs.sample_jobs import SampleSystem
from dtomo.pipeline.solving.posterior import SampleInputs
from dtomo.pipeline.workspace import Destination
from dtomo.sampling.settings import Settings
from dtomo.solvers.compatibility import checked_for_method


class System:
    """What both requests share: the fitted system, and where the job runs and writes."""

    def __init__(self, A: OperatorLike, b: ArrayInput, given: Mapping[str, object]) -> None:
        self.given = given
        self.connection = Connection.of(given)
        self.A, self.b_as_given = fitted_system(A, b)
        self.b = like_b("b", self.b_as_given, self.A)
        self.name = repr(self.A).strip("<>")
        self.sources = stores_behind(self.A)

    def destination(
        self, output: Location | None, options: Mapping[str, object], dry_run: bool
    ) -> tuple[Destination, Temporary | None]:
        """Where the job writes and, without an output, the owner of the folder that large results stay in."""
        scratch = self.connection.scratch
        if output is None:
            if self.given.get("resume") or self.given.get("overwrite"):
                raise DtomoError("resume and overwrite go with an output.")
            owner = Temporary(scratch)
            return Destination(scratch=owner.location), owner
        choices = choices_of(options)
        choices["A"] = digest_of([self.A, files_digest(list(self.sources))])
        choices["b"] = digest_of(self.b_as_given)
        return store_at(
            output, self.given, scratch=scratch, sources=self.sources, choices=choices, dry_run=dry_run
        ), None


def solve_request(
    A: OperatorLike, b: ArrayInput, output: Location | None, given: Mapping[str, object], *, dry_run: bool = False
) -> Request[Result]:
    options = checked_for_method(with_arrays_read(given))
    system = System(A, b, given)
    preconditioner = None
    if options["preconditioner"] is not None:
        preconditioner = preconditioner_for(system.A, options["preconditioner"])
    inputs = fitted_inputs(options, system.A, preconditioner)
    system.sources += stores_behind(inputs.regularizer)
    recorded = {**options, "preconditioner": preconditioner, **recorded_regularizer(inputs)}
    destination, owner = system.destination(output, recorded, dry_run)

    def build(staging: Staging) -> Solve:
        return Solve(
            name=system.name,
            destination=destination,
            A=staging.operator(system.A),
            b=staging.array(system.b),
            sources=system.sources,
            given=staged_inputs(inputs, staging),
        )

    return Request(
        method=options["method"],
        connection=system.connection,
        build=build,
        returns=result_of,
        call=("solve", {"A": A, "b": b, **given}),
        output=destination.output,
        owner=owner,
        callback=callback_in(given),
    )


def sample_request(
    A: OperatorLike, b: ArrayInput, output: Location | None, given: Mapping[str, object], *, dry_run: bool = False
) -> Request[Posterior]:
    for name in those_of(NonlinearOptions, given):
        raise DtomoError(f"{name} is for a nonlinear model, and A is not a function.")
    settings = Settings.of(given)
    system = System(A, b, given)
    if system.A.domain.systems:
        raise DtomoError(f"sample takes one right-hand side, and b has {system.A.domain.systems}.")
    destination, owner = system.destination(output, settings.options, dry_run)

    def build(staging: Staging) -> SampleSystem:
        background = settings.options["background"]
        inputs = SampleInputs(Settings(settings.options | {"background": None}))
        if isinstance(background, float):
            inputs = replace(inputs, background=background)
        elif background is not None:
            inputs = replace(inputs, background=staging.array(like_b("background", background, system.A)))
        return SampleSystem(
            name=system.name,
            destination=destination,
            A=staging.operator(system.A),
            b=staging.array(system.b),
            sources=system.sources,
            given=inputs,
        )

    return Request(
        method="sample",
        connection=system.connection,
        build=build,
        returns=posterior_of,
        call=("sample", {"A": A, "b": b, **given}),
        output=destination.output,
        owner=owner,
        callback=callback_in(given),
    )


def preconditioner_for(A: Operator, given: OperatorLike) -> Operator:
    """A vector is its diagonal, and "jacobi" is one over A's."""
    from scipy.sparse import diags_array

    if isinstance(given, str):
        one_of("preconditioner", given, ("jacobi",))
        given = 1 / _positive_diagonal(A)
    if np.ndim(cast(np.ndarray, given)) == 1:
        given = diags_array(np.asarray(given, float))
    P = as_operator(given)
    unknowns = A.shape[1]
    if P.shape != (unknowns, unknowns):
        raise DtomoError(f"The preconditioner has the shape {P.shape}, but A has {unknowns} unknowns.")
    return P


def _positive_diagonal(A: Operator) -> np.ndarray:
    parts = []
    first_row = 0
    for length, build in A.row_blocks():
        parts.append(build().to_scipy().diagonal(first_row))
        first_row += length
    diagonal = np.concatenate(parts)
    if (diagonal <= 0).any():
        raise DtomoError(
            "cg needs a positive definite matrix, and this one's diagonal is not positive. Use method='gmres'."
        )
    return diagonal
