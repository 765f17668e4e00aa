"""From a scan to a volume: `open_scan`, `reconstruct`, `submit` and `export`."""

from dataclasses import dataclass, replace
from math import isqrt
from typing import Any

import numpy as np

from dtomo.api.jobs import Job, required_client
from dtomo.api.operators import matrix
from dtomo.api.options import checked, split, with_arrays
from dtomo.api.places import Place, Staging, Temporary
from dtomo.api.results import Result
from dtomo.api.running import Destination, Request
from dtomo.api.solving import inputs_folder
from dtomo.array_checks import finite_array
from dtomo.blocks.cluster import current_executor
from dtomo.errors import DtomoError, whole_number
from dtomo.geometry import CircularGeometry
from dtomo.operators import Operator
from dtomo.operators.matrix import Matrix
from dtomo.operators.projectors import make_projector
from dtomo.operators.stack import SliceStack
from dtomo.pipeline import exporting
from dtomo.pipeline.fingerprints import described, digest_of, files_digest
from dtomo.pipeline.grids import kept_grid
from dtomo.pipeline.options import SolveOptions
from dtomo.pipeline.reconstruct import Reconstruct
from dtomo.scans import opening
from dtomo.scans.options import ScanOptions
from dtomo.scans.raw import Frames
from dtomo.scans.scan import Scan
from dtomo.service import clusters
from dtomo.store import files


@dataclass(frozen=True, kw_only=True)
class VolumeOptions:
    center: Any = None
    volume_shape: Any = None
    voxel_size: Any = None
    block_slices: int | None = None
    matrix: Any = None
    pad: bool = True


def open_scan(source: Any, **options: Any) -> Scan:
    """Open a scan without reading its frames: a path, a URL, or an array of (view, row, column).

    The result has `.shape`, `.geometry`, `.sinogram` (corrected line integrals, lazy) and `.notes` (what was
    assumed). docs/scans.md lists the formats and the options.
    """
    return _opened(source, *split(options, ScanOptions))


def reconstruct(scan: Any, output: Any = None, **options: Any) -> Result:
    """Turn a scan into a volume at `output`, in OME-Zarr. The axis, the relaxation and the stop are found for you.

    It takes the options of `open_scan` and of `solve`, and center, volume_shape, voxel_size, matrix, overwrite, resume
    and dry_run, which returns the plan. Without `output` the volume lives in a temporary folder as long as the result.
    """
    request, destination = reconstruct_request(scan, output, options)
    return request.plan() if destination.dry_run else request.run()


def submit(scan: Any, output: Any, **options: Any) -> Job:
    """Start `reconstruct` as a job on a cluster's scheduler, where it outlives this process. Returns at once."""
    request, destination = reconstruct_request(scan, files.absolute(output), options)
    place = request.place
    if place.starts_a_cluster or destination.dry_run:
        raise DtomoError("A job goes to a running cluster, so submit takes no workers, memory_limit or dry_run.")
    return request.submit(
        clusters.connect(place.scheduler, place.tls) if place.scheduler else required_client(place.client)
    )


def export(
    volume: Any,
    target: Any,
    *,
    format: str | None = None,
    dtype: str = "float32",
    window: Any = None,
    overwrite: bool = False,
    **unknown: Any,
) -> dict[str, Any]:
    """Write a finished volume as .tif, .mrc, .h5, or a folder of TIFFs, a few slices at a time.

    An integer `dtype` spreads `window`, or else the whole volume's range, over the type. Returns the scale and offset.
    """
    split(unknown)
    source = files.absolute(getattr(volume, "output", volume))
    return exporting.export(source, files.absolute(target), format, dtype, window, overwrite)


def _opened(source: Any, options: ScanOptions, *, needs_angles: bool = True) -> Scan:
    if not isinstance(source, Scan):
        return opening.open_scan(source, options, current_executor(), needs_angles=needs_angles)
    if given := [name for name, value in vars(options).items() if value is not getattr(ScanOptions, name)]:
        raise DtomoError(f"The scan is already open, so it is too late for {given[0]}. Give that to open_scan.")
    return source


def centered(scan: Scan, center: Any) -> Scan:
    if center is None or (isinstance(center, str) and center == "auto"):
        return scan
    geometry, columns = scan.file_geometry, scan.frames.shape[2]
    if not isinstance(geometry, CircularGeometry):
        raise DtomoError("A VectorGeometry says itself where the axis is, and takes no center.")
    given = finite_array("center", center)
    if given.min() < -0.5 or given.max() > columns - 0.5:
        raise DtomoError(f"center is {center}, but the file's columns run from 0 to {columns - 1}.")
    return replace(scan, file_geometry=geometry.replace(center=given))


def _slice_matrix(options: VolumeOptions, scan: Scan) -> Matrix:
    views, _, columns = scan.shape
    if options.center is not None or options.voxel_size is not None:
        raise DtomoError("A matrix has the axis and the voxels built in, and takes no center or voxel_size.")
    A = matrix(options.matrix)
    if A.shape[0] != views * columns:
        raise DtomoError(
            f"The matrix has {A.shape[0]:,} rows, but a slice has {views} views of {columns} columns, "
            f"{views * columns:,} rays."
        )
    side = isqrt(A.shape[1])
    image = options.volume_shape or (A.image_shape if len(A.image_shape) > 1 else (side, side))
    if options.volume_shape is None and np.prod(image[-2:]) != A.shape[1]:
        raise DtomoError(
            f"The matrix's {A.shape[1]:,} columns are not one square slice. Give its shape with volume_shape."
        )
    return matrix(A, rays_per_view=columns, image_shape=image[-2:])


class ScanRequest:
    """What all jobs on a scan share: the opened scan, the nominal operator, and the fields of their `ScanWork`."""

    def __init__(self, source: Any, output: Any, given: dict[str, Any], kind: Any) -> None:
        self.options, scan_options, volume, self.place, self.destination = split(
            given, kind, ScanOptions, VolumeOptions, Place, Destination
        )
        self.scan = centered(_opened(source, scan_options, needs_angles=volume.matrix is None), volume.center)
        self.matrix = None if volume.matrix is None else _slice_matrix(volume, self.scan)
        if volume.block_slices is not None:
            whole_number("block_slices", volume.block_slices)
        self.volume = (
            volume if self.matrix is None else replace(volume, volume_shape=self.matrix.image_shape, pad=False)
        )
        self.owner = Temporary(self.place.scratch) if output is None else None
        self.output = f"{self.owner.location}/volume.zarr" if self.owner else output

    def operator(self) -> Operator:
        if self.matrix is not None:
            return SliceStack(self.matrix, self.scan.shape[1])
        return make_projector(
            self.scan.geometry, kept_grid(self.scan.geometry, self.volume.volume_shape, self.volume.voxel_size)
        )

    def fields(self, options: Any) -> dict[str, Any]:
        scan, volume = self.scan, self.volume
        stored = [self.matrix.location] if self.matrix and self.matrix.location else []
        corrections = {
            name: getattr(scan, name)
            for name in ("rows", "columns", "binning", "signal", "remove_outliers", "remove_rings", "paganin_pixels")
        }
        choices = (
            described(options)
            | described(
                replace(
                    volume,
                    matrix=self.matrix and digest_of([self.matrix.shape, self.matrix.entries, files_digest(stored)]),
                )
            )
            | described(corrections)
        )
        if not self.destination.dry_run:
            frames = (
                [scan.frames, scan.flats, scan.darks]
                if not scan.files
                else [_arrays_in(scan), scan.name, scan.frames.axes]
            )
            choices["scan"] = digest_of([files_digest(scan.files), frames, scan.alignment is None, scan.open_beam])
            choices["geometry"] = digest_of(scan.file_geometry)
        return self.destination.fields(self.output, self.place, [*scan.files, *stored]) | {
            "name": scan.name.partition(":/")[0],
            "choices": choices,
            "volume_shape": volume.volume_shape,
            "voxel_size": volume.voxel_size,
            "block_slices": volume.block_slices,
            "pads": volume.pad,
        }

    def staged(self, staging: Staging) -> dict[str, Any]:
        """Arrays that only this process can read are put where the workers can."""

        def portable(frames: Frames) -> Frames:
            source = (
                getattr(frames.source, "array", frames.source)
                if isinstance(frames.source, opening.DaskFrames)
                else frames.source
            )
            if staging.client is None or type(source).__module__.startswith("dtomo."):
                return frames
            return replace(frames, source=staging.array(source))

        scan = self.scan
        flats = [(place, [portable(frames) for frames in series]) for place, series in scan.flats]
        scan = replace(
            scan, frames=portable(scan.frames), flats=flats, darks=[portable(frames) for frames in scan.darks]
        )
        return {"scan": scan, "matrix": self.matrix and staging.operator(self.matrix)}


def _arrays_in(scan: Scan) -> list[Any]:
    references = [*scan.darks, *(frames for _, series in scan.flats for frames in series)]
    return [frames.source for frames in references if isinstance(frames.source, np.ndarray)]


def reconstruct_request(source: Any, output: Any, given: dict[str, Any]) -> tuple[Request, Destination]:
    checked(SolveOptions(**{name: value for name, value in given.items() if hasattr(SolveOptions, name)}))
    asked = ScanRequest(source, output, given, SolveOptions)
    options = checked(asked.options)
    if options.preconditioner is not None:
        raise DtomoError("A scan's system is not square, so cg and its preconditioner do not apply. Use method='cgls'.")
    A = asked.operator()
    if any(np.ndim(value) for value in (options.x0, options.truth, options.augment, *(options.bounds or ()))):
        asked.volume = replace(asked.volume, volume_shape=A.domain.shape, pad=False)  # those arrays fix the grid
    with_arrays(options, A, lambda array: array)
    fields = asked.fields(options)

    def build(client: Any) -> tuple[Reconstruct, Temporary]:
        staging = Staging(inputs_folder(asked.place, fields), client)
        staged: dict[str, Any] = asked.staged(staging) | {"options": with_arrays(options, A, staging.array)}
        return Reconstruct(**staged, **fields, temporary=staging.used), staging.folder

    return Request(options.method, asked.place, build, asked.owner), asked.destination
