"""`dtomo.sample` and `dtomo.sample_scan`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtomo.api.operators import as_operator
from dtomo.api.options import conformed, split
from dtomo.api.places import Place, Staging, Temporary
from dtomo.api.posteriors import Posterior
from dtomo.api.running import Destination, Request
from dtomo.api.scans import ScanRequest
from dtomo.api.solving import fitted, inputs_folder, placed
from dtomo.array_checks import finite_array
from dtomo.errors import DtomoError, one_of, positive_number, whole_number
from dtomo.operators.differences import BOUNDARIES, dense_gradient
from dtomo.pipeline.sample import Sample, SampleNonlinear, SampleScan
from dtomo.sampling.nonlinear import NonlinearModel
from dtomo.sampling.options import SampleOptions

SCAN_DEFAULTS = {"samples": 64, "hierarchical": False, "tolerance": 1e-3}
_OF_LINEAR_MODELS = "nonnegative", "background", "tolerance", "max_iterations", "streaming"


@dataclass(frozen=True, kw_only=True)
class NonlinearOptions:
    jacobian: Any = None
    x0: Any = None
    prior: Any = "laplacian"
    prior_mean: Any = 0.0


def sample(A: Any, b: Any, *, output: Any = None, **options: Any) -> Posterior:
    """Draw from the posterior of x, with a Laplacian prior, by randomize-then-optimize. docs/methods.md has the model.

    The usual options are samples=200, noise_precision, prior_precision, boundary="dirichlet", seed=0, client and
    scratch. A precision that is not given is sampled too, by Gibbs. `A` is what `solve` takes, or a function of x,
    with `jacobian` and `x0`.
    """
    if callable(A) and not hasattr(A, "matvec"):
        return _nonlinear_request(A, b, output, options).run()
    given, place, destination = split(options, SampleOptions, Place, Destination)
    checked = _checked(given)
    A, b = fitted(as_operator(A), b)
    if A.domain.systems:
        raise DtomoError(f"sample takes one right-hand side, and b has {A.domain.systems}.")
    fields, owner = placed(A, b, output, checked, place, destination)

    def build(client: Any) -> tuple[Sample, Temporary]:
        staging = Staging(inputs_folder(place, fields), client)
        data, staged = conformed("b", b, A.range, A.data_shape, staging.array), checked
        if np.ndim(checked.background):
            staged = replace(
                checked, background=conformed("background", checked.background, A.range, A.data_shape, staging.array)
            )
        return Sample(A=staging.operator(A), b=data, options=staged, temporary=staging.used, **fields), staging.folder

    request = Request("sample", place, build, owner)
    return request.plan() if destination.dry_run else request.run()


def sample_scan(scan: Any, output: Any = None, **options: Any) -> Posterior:
    """`reconstruct` with error bars: the mean and the standard deviation as OME-Zarr, with a picture of both.

    It takes the options of `sample` and of `open_scan`. By default there are 64 samples, at a tolerance of 1e-3, and
    the precisions are fixed at their estimates; hierarchical=True samples them too, at many times the cost.
    """
    request, destination = sample_scan_request(scan, output, options)
    return request.plan() if destination.dry_run else request.run()


def sample_scan_request(scan: Any, output: Any, given: dict[str, Any]) -> tuple[Request, Destination]:
    asked = ScanRequest(scan, output, SCAN_DEFAULTS | given, SampleOptions)
    options = _checked(asked.options)
    if options.keep_draws or options.likelihood != "gaussian":
        raise DtomoError(
            "A scan's line integrals are sampled as Gaussian data, and their draws are not kept. Use dtomo.sample."
        )
    fields = asked.fields(options)

    def build(client: Any) -> tuple[SampleScan, Temporary]:
        staging = Staging(inputs_folder(asked.place, fields), client)
        return SampleScan(**asked.staged(staging), **fields, options=options, temporary=staging.used), staging.folder

    return Request("sample", asked.place, build, asked.owner), asked.destination


def _checked(options: SampleOptions) -> SampleOptions:
    one_of("boundary", options.boundary, BOUNDARIES)
    is_poisson = one_of("likelihood", options.likelihood, ("gaussian", "poisson")) == "poisson"
    changes: dict[str, Any] = {}
    for name, least in (("samples", 2), ("seed", 0), ("chains", 1), ("warmup", 0), ("max_iterations", 1)):
        if name in ("samples", "seed") or getattr(options, name) is not None:
            changes[name] = whole_number(name, getattr(options, name), least=least)
    for name in ("noise_precision", "prior_precision", "tolerance"):
        if getattr(options, name) is not None:
            changes[name] = positive_number(name, getattr(options, name))
    if np.shape(options.hyperprior) != (2,):
        raise DtomoError(f"hyperprior must be (shape, rate), not {options.hyperprior!r}.")
    changes["hyperprior"] = tuple(positive_number("Each entry of hyperprior", value) for value in options.hyperprior)
    if is_poisson and options.noise_precision is not None:
        raise DtomoError("Poisson data have their noise built in, and take no noise_precision.")
    if options.background is not None and not is_poisson:
        raise DtomoError("background goes with likelihood='poisson'.")
    if options.background is not None and not np.ndim(options.background):
        changes["background"] = positive_number("background", options.background, or_zero=True)
    is_tuned = (options.chains, options.warmup, changes["hyperprior"]) != (None, None, SampleOptions.hyperprior)
    if is_tuned and not options.is_gibbs:
        raise DtomoError(
            "chains, warmup and hyperprior belong to the Gibbs sampler, which runs only when a precision is sampled."
        )
    return replace(options, **changes)


def _nonlinear_request(function: Any, b: Any, output: Any, given: dict[str, Any]) -> Request:
    options, own, place = split(given, SampleOptions, NonlinearOptions, Place)
    if not callable(own.jacobian) or own.x0 is None:
        raise DtomoError(
            "A nonlinear model needs jacobian, a function of x, and x0, where the search for the mode begins."
        )
    unfit = (
        [name for name in _OF_LINEAR_MODELS if getattr(options, name)]
        + ["likelihood"] * (options.likelihood != "gaussian")
        + ["output"] * (output is not None)
    )
    if unfit:
        raise DtomoError(f"A nonlinear model cannot honour {unfit[0]}.")
    x0 = np.atleast_1d(finite_array("x0", own.x0))
    if isinstance(own.prior, str):
        kind = one_of("prior", own.prior, ("laplacian", "identity", "flat"))
        root = (
            dense_gradient(x0.shape, one_of("boundary", options.boundary, BOUNDARIES))
            if kind == "laplacian"
            else np.eye(x0.size * (kind != "flat"), x0.size)
        )
    else:
        root = np.atleast_2d(finite_array("prior", own.prior.toarray() if hasattr(own.prior, "toarray") else own.prior))
    if root.shape[1:] != (x0.size,) or np.size(own.prior_mean) not in (1, x0.size):
        raise DtomoError(
            f"x0 has {x0.size} unknowns, but prior has the shape {root.shape} "
            f"and prior_mean {np.shape(own.prior_mean)}."
        )
    if not len(root):
        if options.prior_precision is not None:
            raise DtomoError("A flat prior has no precision.")
        options = replace(options, prior_precision=1.0)
    model = NonlinearModel(
        function,
        own.jacobian,
        finite_array("b", b).ravel(),
        x0.shape,
        root,
        finite_array("prior_mean", own.prior_mean).ravel(),
    )
    owner = Temporary(place.scratch)
    work = SampleNonlinear(
        name="nonlinear model", scratch=owner.location, model=model, x0=x0.ravel().copy(), options=_checked(options)
    )
    return Request("sample", place, lambda client: (work, Temporary(place.scratch)), owner)
