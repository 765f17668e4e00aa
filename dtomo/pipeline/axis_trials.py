"""One slice, reconstructed at several axes, for the eye to judge."""

from functools import partial

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate, Threads
from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.operators.filtering import filtered_backprojection
from dtomo.operators.projectors import make_projector
from dtomo.pipeline.axis_search import Finding, search
from dtomo.pipeline.grids import kept_grid
from dtomo.scans.corrections import remove_stripes
from dtomo.scans.scan import Scan

STEPS = (-8, -4, -2, -1, 0, 1, 2, 4, 8)


def _rows(scan: Scan, rows: slice) -> np.ndarray:
    values = scan.read(slice(0, scan.shape[0]), rows)
    return remove_stripes(values) if scan.remove_rings else values


def axis_trials(scan: Scan, row: int | None, step: float) -> tuple[Finding, int, dict[float, np.ndarray]]:
    """The axis that was found or given, the row, and its slice for each trial column of the file."""
    views, rows, columns = scan.shape
    if not isinstance(scan.geometry, CircularGeometry) or np.ndim(scan.geometry.center):
        raise DtomoError("Only a circular scan with one axis has an axis to look for.")
    strengths = abs(scan.read(slice(views // 2, views // 2 + 1), slice(0, rows))[0]).max(axis=1)
    finding = search(scan, partial(_rows, scan), strengths)
    geometry = finding.applied_to(scan.geometry)
    if row is None:
        strong = np.flatnonzero(strengths >= 0.5 * strengths.max())
        row = int(
            np.clip(round(geometry.center_row), 0, rows - 1)
            if isinstance(geometry, ConeBeam)
            else strong[len(strong) // 2]
        )
    one_row, sinogram = geometry.windowed(range(row, row + 1), range(columns), (1, 1)), _rows(scan, slice(row, row + 1))
    trials = [finding.column + count * step / scan.binning[1] for count in STEPS]
    images = Threads().map(_slice_at, trials, one_row, sinogram, name="fbp")
    return finding, row, {float(scan.file_column(column)): image for column, image in zip(trials, images, strict=True)}


def _slice_at(column: float, geometry: CircularGeometry, sinogram: np.ndarray) -> np.ndarray:
    A = make_projector(geometry.replace(center=column), kept_grid(geometry, None, None))
    return Immediate().to_numpy(filtered_backprojection(A, Vector.load(A.range, sinogram), "hann"))[0]
