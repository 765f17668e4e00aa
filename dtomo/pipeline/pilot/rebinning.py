"""The level rows of a large cone scan as a parallel-beam scan, which the Fourier model solves many times faster.

Each parallel ray takes the value of the nearest measured one, and none is taken twice. Interpolation would smooth
the noise and share it between views, and held-out views would then judge it wrongly.
"""

import numpy as np

from dtomo.geometry import ConeBeam, ParallelBeam
from dtomo.geometry.coverage import arc

MOST_PIXELS_BETWEEN_VIEWS = 6.0  # that the rim of the object moves. A ray is then misplaced by half of that at most.
NEARLY_HALF_A_TURN = 175.0


def has_enough_views(cone: ConeBeam) -> bool:
    step = np.radians(arc(cone.angles_deg).step)
    return bool(0 < step * cone.detector_shape[1] / 2 <= MOST_PIXELS_BETWEEN_VIEWS)


def as_parallel(
    cone: ConeBeam, sinogram: np.ndarray, weights: np.ndarray | None
) -> tuple[ParallelBeam, np.ndarray, np.ndarray | None]:
    """The ray at the fan angle γ of the view θ is the parallel one at θ − γ, source_to_axis · sin γ from the axis."""
    views, rows, columns = cone.shape
    pixel = cone.pixel_size / cone.magnification
    outermost = np.arctan((np.array([0, columns - 1]) - cone.center) * cone.pixel_size / cone.source_to_detector)
    first, last = cone.source_to_axis * np.sin(outermost) / pixel
    offsets = np.arange(columns) - cone.center  # so that near the axis they are the measured ones
    offsets = offsets[(first <= offsets) & (offsets <= last)]
    fan_angles = np.arcsin(offsets * pixel / cone.source_to_axis)

    covered = arc(cone.angles_deg)
    by_angle = np.argsort((cone.angles_deg - covered.begin) % 360, kind="stable")
    ranks = np.arange(views)[:, None] + np.round(np.degrees(fan_angles) * views / covered.span).astype(int)
    was_measured = (covered.span == 360) | ((ranks >= 0) & (ranks < views))  # not all are, near a short scan's ends
    kept = np.arange(views)
    complete = np.flatnonzero(was_measured.all(axis=1))
    if len(complete) * covered.span / views >= NEARLY_HALF_A_TURN:
        kept = complete
    ranks = ranks[kept]
    measured_views = by_angle[ranks % views]
    axis_columns = cone.axis_columns()[measured_views]
    measured_columns = np.round(axis_columns + np.tan(fan_angles) * cone.source_to_detector / cone.pixel_size)
    measured_columns = measured_columns.astype(int).clip(0, columns - 1)

    def rebinned(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values[measured_views, :, measured_columns].transpose(0, 2, 1))

    sinogram = rebinned(sinogram)
    if weights is not None:
        weights = rebinned(weights)
    if not was_measured[kept].all():
        counts = np.broadcast_to(was_measured[kept, None], sinogram.shape).astype(np.float32)
        sinogram *= counts
        weights = counts if weights is None else weights * counts
    parallel = ParallelBeam(cone.angles_deg[by_angle[kept]], (rows, len(offsets)), center=-offsets[0], pixel_size=pixel)
    return parallel, sinogram, weights
