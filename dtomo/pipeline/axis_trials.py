"""One slice, reconstructed at several axes, for the eye to judge."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate, Threads
from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.operators.choosing import make_projector
from dtomo.operators.filtering import filtered_backprojection
from dtomo.pipeline.axis_search import Finding, central_row, search
from dtomo.pipeline.grids import kept_grid
from dtomo.scans.corrections import remove_stripes
from dtomo.scans.scan import Scan

STEPS = (-8, -4, -2, -1, 0, 1, 2, 4, 8)  # from the axis that was found or given


class AxisTrials(NamedTuple):
    finding: Finding  # the axis that was found or given
    row: int  # of the sinogram
    images: dict[float, np.ndarray]  # the row's slice, for each trial column of the file


def axis_trials(scan: Scan, row: int | None, step: float) -> AxisTrials:
    """`step` is in pixels of the file. Without a `row`, one is chosen that shows the object."""
    views, rows, columns = scan.shape
    if not isinstance(scan.geometry, CircularGeometry) or np.ndim(scan.geometry.center):
        raise DtomoError("Only a circular scan with one axis has an axis to look for.")
    middle_view = scan.read(slice(views // 2, views // 2 + 1), slice(0, rows))[0]
    strengths = abs(middle_view).max(axis=1)
    finding = search(scan, partial(_read_rows, scan), strengths)
    assert isinstance(finding.column, float | int)
    geometry = finding.applied_to(scan.geometry)

    if row is None:
        row = _telling_row(geometry, strengths)
    row_geometry = geometry.windowed(range(row, row + 1), range(columns), (1, 1))
    sinogram = _read_rows(scan, slice(row, row + 1))
    centers = [finding.column + count * step / scan.binning[1] for count in STEPS]
    images = Threads().map(_slice_at, centers, row_geometry, sinogram, name="fbp")
    file_columns = [float(scan.file_column(center)) for center in centers]
    return AxisTrials(finding, row, dict(zip(file_columns, images, strict=True)))


def _read_rows(scan: Scan, rows: slice) -> np.ndarray:
    values = scan.read(slice(0, scan.shape[0]), rows)
    if scan.remove_rings:
        return remove_stripes(values, scan.rotation)
    return values


def _telling_row(geometry: CircularGeometry, strengths: np.ndarray) -> int:
    if isinstance(geometry, ConeBeam):  # no other row of a cone makes a slice by itself
        return central_row(geometry)
    strong_rows = np.flatnonzero(strengths >= 0.5 * strengths.max())
    return int(strong_rows[len(strong_rows) // 2])


def _slice_at(center: float, geometry: CircularGeometry, sinogram: np.ndarray) -> np.ndarray:
    grid = kept_grid(geometry, None, None)  # the same for all trials, so that they can be compared
    A = make_projector(geometry.replace(center=center), grid, model="auto")
    volume = filtered_backprojection(A, Vector.load(A.range, sinogram), "hann")
    return Immediate().to_numpy(volume)[0]
