"""From a scan to a volume: `open_scan`, `reconstruct` and `submit`."""

from typing import Literal, Unpack, overload

from dtomo.api.jobs import Job
from dtomo.api.recipes import with_recipe
from dtomo.api.requests.scan_inputs import ScanLike, opened
from dtomo.api.requests.scan_requests import reconstruct_request
from dtomo.api.results import Result
from dtomo.array_types import Location
from dtomo.errors import DtomoError
from dtomo.options.keywords import OpenScanKeywords, ReconstructKeywords, SubmitKeywords
from dtomo.options.output_options import DryRun
from dtomo.options.signatures import with_options
from dtomo.pipeline.planning.plan import Plan
from dtomo.scans.scan import Scan
from dtomo.store import files


@with_options
def open_scan(source: ScanLike, **options: Unpack[OpenScanKeywords]) -> Scan:
    """Open a scan without reading its frames.

    Parameters
    ----------
    source : str, path or array_like
        A file, a folder, a pattern or a URL; or an array of (view, row, column).

    Returns
    -------
    Scan
        Its `shape`, its `geometry`, its corrected line integrals as a lazy `sinogram`, and `notes` on what was assumed.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> counts = np.full((90, 4, 64), 500, np.uint16)
    >>> scan = dtomo.open_scan(counts, angles="0:180", flats=1000, bin=2)
    >>> scan.shape
    (90, 2, 32)
    """
    return opened(source, with_recipe(options, OpenScanKeywords, source))


@overload
def reconstruct(
    scan: ScanLike,
    output: Location | None = None,
    *,
    dry_run: Literal[False] = False,
    **options: Unpack[ReconstructKeywords],
) -> Result: ...
@overload
def reconstruct(
    scan: ScanLike, output: Location | None = None, *, dry_run: Literal[True], **options: Unpack[ReconstructKeywords]
) -> Plan: ...
@overload
def reconstruct(
    scan: ScanLike, output: Location | None = None, *, dry_run: bool, **options: Unpack[ReconstructKeywords]
) -> Result | Plan: ...
@with_options
def reconstruct(
    scan: ScanLike, output: Location | None = None, *, dry_run: DryRun = False, **options: Unpack[ReconstructKeywords]
) -> Result | Plan:
    """Turn a scan into a volume. The rotation axis, the relaxation and the stop are found for you.

    Parameters
    ----------
    scan : str, path, array_like or Scan
        What `open_scan` takes, or what it returns.
    output : str or path, optional
        Where the volume goes, as OME-Zarr, with a picture beside it. Without it the volume is kept in a temporary
        folder for as long as the result lives.

    Returns
    -------
    Result
        The volume (z, y, x) as the lazy array `x`, and how the run went. With `series` that has the axes (t, z, y, x).
        With `dry_run` it is a `Plan` instead.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(angles_deg=np.arange(0, 180, 4), detector_shape=(2, 32))
    >>> sinogram = dtomo.problems.shepp_logan_projections(geometry)
    >>> result = dtomo.reconstruct(sinogram, "head.zarr", geometry=geometry, method="sirt", max_iterations=5)
    >>> result.x.shape, result.iterations
    ((2, 32, 32), 5)
    """
    options = with_recipe(options, ReconstructKeywords, scan)
    request = reconstruct_request(scan, output, options, dry_run=dry_run)
    if dry_run:
        return request.plan()
    return request.run()


@with_options
def submit(
    scan: ScanLike, output: Location, *, dry_run: DryRun = False, **options: Unpack[SubmitKeywords]
) -> Job[Result]:
    """Start `reconstruct` as a job on a running cluster's scheduler, where it outlives this process.

    The cluster is that of `client` or `scheduler`, or else the current client's. `workers`, `threads`,
    `memory_limit` and `dry_run` do not apply to it, and are errors.

    Parameters
    ----------
    scan : str, path, array_like or Scan
        What `open_scan` takes, or what it returns.
    output : str or path
        Where the volume goes, as OME-Zarr.

    Returns
    -------
    Job
        At once. Its `result()` waits for the volume.

    Examples
    --------
    >>> import numpy as np
    >>> from distributed import Client
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(angles_deg=np.arange(0, 180, 4), detector_shape=(2, 32))
    >>> sinogram = dtomo.problems.shepp_logan_projections(geometry)
    >>> with Client(processes=False, dashboard_address="127.0.0.1:0") as client:
    ...     job = dtomo.submit(sinogram, "job.zarr", geometry=geometry, max_iterations=2, client=client)
    ...     job.result().x.shape
    (2, 32, 32)
    """
    request = reconstruct_request(scan, files.absolute(output), with_recipe(options, SubmitKeywords, scan))
    if request.connection.starts_a_cluster or dry_run:
        raise DtomoError("A job goes to a running cluster, so submit takes no workers, memory_limit or dry_run.")
    return Job(request.submit(request.connection.lasting_client()), request.result_of)
