"""The request to sample a nonlinear model."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from dtomo.api.posteriors import Posterior, posterior_of
from dtomo.api.requests.connection import Connection
from dtomo.api.requests.request import Request, callback_in
from dtomo.api.temporary import Temporary
from dtomo.array_checks import finite_array
from dtomo.array_types import ArrayInput
from dtomo.errors import DtomoError, one_of
from dtomo.operators.differences import dense_gradient
from dtomo.options.option import checked
from dtomo.options.sample_options import NonlinearOptions, SampleOptions
from dtomo.pipeline.jobs.sample_jobs import SampleNonlinear
from dtomo.pipeline.workspace import Destination
from dtomo.sampling.nonlinear_model import NonlinearModel
from dtomo.sampling.settings import Settings

FOR_LINEAR_MODELS = ("nonnegative", "background", "tolerance", "max_iterations", "streaming", "overwrite", "resume")


def nonlinear_request(
    function: Callable[[np.ndarray], ArrayLike], b: ArrayInput, given: Mapping[str, object]
) -> Request[Posterior]:
    own = checked(NonlinearOptions, given)
    options = checked(SampleOptions, given)
    jacobian = own["jacobian"]
    if not callable(jacobian) or own["x0"] is None:
        raise DtomoError(
            "A nonlinear model needs jacobian, a function of x, and x0, where the search for the mode begins."
        )
    for name in FOR_LINEAR_MODELS:
        value = given.get(name)
        if isinstance(value, np.ndarray) or value:
            raise DtomoError(f"A nonlinear model cannot honour {name}.")
    if options["likelihood"] != "gaussian":
        raise DtomoError("A nonlinear model cannot honour likelihood.")

    x0 = np.atleast_1d(finite_array("x0", own["x0"]))
    root = _root_of_the_prior(own, x0, options["boundary"])
    prior_mean = finite_array("prior_mean", own["prior_mean"])
    if root.shape[1:] != (x0.size,) or prior_mean.size not in (1, x0.size):
        raise DtomoError(
            f"x0 has {x0.size} unknowns, but prior has the shape {root.shape} and prior_mean {prior_mean.shape}."
        )
    if not len(root):
        if options["prior_precision"] is not None:
            raise DtomoError("A flat prior has no precision.")
        options["prior_precision"] = 1.0  # of no rows, so that it is not sampled

    connection = Connection.of(given)
    owner = Temporary(connection.scratch)
    work = SampleNonlinear(
        name="nonlinear model",
        destination=Destination(scratch=owner.location),
        model=NonlinearModel(function, jacobian, finite_array("b", b).ravel(), x0.shape, root, prior_mean.ravel()),
        x0=x0.ravel().copy(),
        settings=Settings.of(options),
    )
    return Request(
        method="sample",
        connection=connection,
        build=lambda staging: work,
        returns=posterior_of,
        owner=owner,
        callback=callback_in(given),
    )


def _root_of_the_prior(options: NonlinearOptions, x0: np.ndarray, boundary: str) -> np.ndarray:
    """The D of the prior exp(−δ ‖D (x − mean)‖² / 2)."""
    prior = options["prior"]
    if not isinstance(prior, str):
        dense = prior.toarray() if hasattr(prior, "toarray") else prior
        return np.atleast_2d(finite_array("prior", dense))
    kind = one_of("prior", prior, ("laplacian", "identity", "flat"))
    if kind == "laplacian":
        return dense_gradient(x0.shape, boundary)
    if kind == "identity":
        return np.eye(x0.size)
    return np.zeros((0, x0.size))
