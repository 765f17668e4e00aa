"""The scan that a request works on: opened, with its axis if that was given, and with its slices' matrix."""

import os
from collections.abc import Mapping
from dataclasses import replace
from math import isqrt, prod

import numpy as np
from numpy.typing import ArrayLike

from dtomo.api.requests.origins import recorded_options
from dtomo.array_checks import finite_array
from dtomo.array_types import ArrayInput, Location
from dtomo.blocks.cluster import current_executor
from dtomo.errors import DtomoError
from dtomo.estimation.checks.stage import Checked, look_over
from dtomo.estimation.fitted_corrections import with_fitted_corrections
from dtomo.operators.matrix import Matrix, with_meaning
from dtomo.operators.matrix_sources import make_matrix
from dtomo.options.option import changed_from_default, checked, those_of
from dtomo.options.scan_options import ScanOptions
from dtomo.options.volume_options import VolumeOptions
from dtomo.scans import opening
from dtomo.scans.scan import Scan
from dtomo.store import files

ScanLike = Location | ArrayInput | Scan


def opened(source: ScanLike, given: Mapping[str, object], *, needs_angles: bool = True) -> Scan:
    options = checked(ScanOptions, given)
    as_text = recorded_options(those_of(ScanOptions, given))
    if not isinstance(source, Scan):
        executor = current_executor()
        scan = opening.open_scan(source, options, executor, needs_angles=needs_angles)
        location = files.absolute(source) if isinstance(source, str | os.PathLike) else None
        return replace(with_fitted_corrections(scan, options, executor), location=location, opened_with=as_text)
    for name in changed_from_default(ScanOptions, options):
        is_as_before = as_text.get(name) is not None and as_text[name] == source.opened_with.get(name)
        if not is_as_before:
            raise DtomoError(f"The scan is already open, so it is too late for {name}. Give that to open_scan.")
    return source


def looked_over(scan: Scan) -> Checked:
    """What the checks find, without a run."""
    return look_over(scan, current_executor())


def centered(scan: Scan, center: ArrayLike | None) -> Scan:
    if center is None or (isinstance(center, str) and center == "auto"):
        return scan
    given = finite_array("center", center)
    columns = scan.frames.shape[2]
    if given.min() < -0.5 or given.max() > columns - 0.5:
        raise DtomoError(f"center is {center!s}, but the file's columns run from 0 to {columns - 1}.")
    return scan.centered(given)


def slice_matrix(options: VolumeOptions, scan: Scan) -> Matrix | None:
    if options["matrix"] is None:
        return None
    if options["center"] is not None or options["voxel_size"] is not None:
        raise DtomoError("A matrix has the axis and the voxels built in, and takes no center or voxel_size.")
    if options["model"] != "auto":
        raise DtomoError("A matrix stands in place of the projector, and takes no model.")
    A = make_matrix(options["matrix"], current_executor)
    rays, unknowns = A.shape
    views, _, columns = scan.shape
    if rays != views * columns:
        raise DtomoError(
            f"The matrix has {rays:,} rows, but a slice has {views} views of {columns} columns, "
            f"{views * columns:,} rays."
        )
    if options["volume_shape"] is not None:
        return with_meaning(A, columns, options["volume_shape"][-2:])
    image_shape = A.image_shape[-2:]
    if len(image_shape) == 1:
        image_shape = isqrt(unknowns), isqrt(unknowns)
    if prod(image_shape) != unknowns:
        raise DtomoError(
            f"The matrix's {unknowns:,} columns are not one square slice. Give its shape with volume_shape."
        )
    return with_meaning(A, columns, image_shape)


def arrays_among_the_references(scan: Scan) -> list[np.ndarray]:
    references = [*scan.flat_field.darks, *(frames for _, series in scan.flat_field.flats for frames in series)]
    return [frames.source for frames in references if isinstance(frames.source, np.ndarray)]
