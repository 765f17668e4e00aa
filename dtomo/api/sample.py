"""`dtomo.sample` and `dtomo.sample_scan`."""

from collections.abc import Callable
from typing import Literal, Unpack, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from dtomo.api.posteriors import Posterior
from dtomo.api.recipes import with_recipe
from dtomo.api.requests.nonlinear_request import nonlinear_request
from dtomo.api.requests.scan_inputs import ScanLike
from dtomo.api.requests.scan_requests import sample_scan_request
from dtomo.api.requests.system_requests import sample_request
from dtomo.array_types import ArrayInput, Location
from dtomo.errors import DtomoError
from dtomo.operators.matrix_sources import OperatorLike
from dtomo.options.keywords import SampleKeywords, SampleScanKeywords
from dtomo.options.output_options import DryRun
from dtomo.options.sample_options import SCAN_DEFAULTS
from dtomo.options.signatures import with_options, with_options_defaulting_to
from dtomo.pipeline.planning.plan import Plan

Model = Callable[[np.ndarray], ArrayLike]
ModelLike = OperatorLike | Model


@overload
def sample(
    A: ModelLike,
    b: ArrayInput,
    *,
    output: Location | None = None,
    dry_run: Literal[False] = False,
    **options: Unpack[SampleKeywords],
) -> Posterior: ...
@overload
def sample(
    A: ModelLike,
    b: ArrayInput,
    *,
    output: Location | None = None,
    dry_run: Literal[True],
    **options: Unpack[SampleKeywords],
) -> Plan: ...
@overload
def sample(
    A: ModelLike, b: ArrayInput, *, output: Location | None = None, dry_run: bool, **options: Unpack[SampleKeywords]
) -> Posterior | Plan: ...
@with_options
def sample(
    A: ModelLike,
    b: ArrayInput,
    *,
    output: Location | None = None,
    dry_run: DryRun = False,
    **options: Unpack[SampleKeywords],
) -> Posterior | Plan:
    """Draw from the posterior of x by randomize-then-optimize, which gives error bars.

    The posterior's density is exp(−λ ‖A x − b‖² / 2 − δ ‖D x‖² / 2), where D takes the differences between neighbours.
    Each sample solves that least-squares problem with both terms perturbed. A precision, λ or δ, that is not given
    is sampled too, by Gibbs.

    Parameters
    ----------
    A : Operator, matrix or function
        What `solve` takes, or a nonlinear model: a function of x, with the options `jacobian` and `x0`.
    b : array_like
        The data.
    output : str or path, optional
        A Zarr store for the posterior of a linear model. With it the run can be resumed.

    Returns
    -------
    Posterior
        Its `mean`, its `std` and its `interval()`. With `dry_run` it is a `Plan` instead.

    Examples
    --------
    >>> import dtomo
    >>> problem = dtomo.problems.deblurring(32, dimensions=1).with_noise(0.01)
    >>> posterior = dtomo.sample(problem.A, problem.b, samples=64, hierarchical=False)
    >>> low, high = posterior.interval(0.95)
    >>> bool((low < posterior.mean).all() and (posterior.mean < high).all())
    True
    """
    options = with_recipe(options, SampleKeywords)
    if callable(A) and not hasattr(A, "matvec"):
        if output is not None:
            raise DtomoError("A nonlinear model cannot honour output.")
        request = nonlinear_request(cast(Model, A), b, options)
    else:
        request = sample_request(A, b, output, options, dry_run=dry_run)
    if dry_run:
        return request.plan()
    return request.run()


@overload
def sample_scan(
    scan: ScanLike,
    output: Location | None = None,
    *,
    dry_run: Literal[False] = False,
    **options: Unpack[SampleScanKeywords],
) -> Posterior: ...
@overload
def sample_scan(
    scan: ScanLike, output: Location | None = None, *, dry_run: Literal[True], **options: Unpack[SampleScanKeywords]
) -> Plan: ...
@overload
def sample_scan(
    scan: ScanLike, output: Location | None = None, *, dry_run: bool, **options: Unpack[SampleScanKeywords]
) -> Posterior | Plan: ...
@with_options_defaulting_to(SCAN_DEFAULTS)
def sample_scan(
    scan: ScanLike, output: Location | None = None, *, dry_run: DryRun = False, **options: Unpack[SampleScanKeywords]
) -> Posterior | Plan:
    """`reconstruct` with error bars: `sample` for a scan.

    The precisions are fixed at their estimates unless `hierarchical` is given, which costs many times as much.

    Parameters
    ----------
    scan : str, path, array_like or Scan
        What `open_scan` takes, or what it returns.
    output : str or path, optional
        Where the mean and the standard deviation go, as OME-Zarr, with a picture of both beside it.

    Returns
    -------
    Posterior
        Its `mean` and `std` are lazy volumes (z, y, x). With `dry_run` it is a `Plan` instead.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(angles_deg=np.arange(0, 180, 6), detector_shape=(1, 16))
    >>> sinogram = dtomo.problems.shepp_logan_projections(geometry)
    >>> dtomo.sample_scan(sinogram, geometry=geometry, center=7.5, samples=4).std.shape
    (1, 16, 16)
    """
    options = with_recipe(options, SampleScanKeywords, scan)
    request = sample_scan_request(scan, output, options, dry_run=dry_run)
    if dry_run:
        return request.plan()
    return request.run()
