"""The axis of a cone, found from the fan of rays in its central plane. A sinogram here is (view, column)."""

from math import ceil

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.loop import drive
from dtomo.driver.scheme import Scheme
from dtomo.geometry import ConeBeam
from dtomo.geometry.coverage import arc, is_offset_axis
from dtomo.operators.choosing import make_projector
from dtomo.scans.axis import find_axis
from dtomo.scans.axis_peaks import Axis
from dtomo.solvers.krylov.cgls import CGLS

REBINNING_ROUNDS = 4
NEARLY_A_TURN = 350  # degrees
NEARLY_HALF_A_TURN = 175
LEAST_ARC_FOR_A_FIT = 135  # degrees. With less, a slice fits the data about any axis.
STANDS_OUT = 0.7  # the best axis must leave less than this share of the misfit of those beside it

# A trial is a quick reconstruction of a coarse copy of the central slice.
TRIAL_COLUMNS = 128
TRIAL_VIEWS = 240
TRIAL_ITERATIONS = 20
WIDEST_TRIAL = 1.35  # of the source's distance. Under √2, so that the source stays outside the grid's corners.


def find_fan_axis(geometry: ConeBeam, sinogram: np.ndarray) -> Axis | None:
    """None if the data do not tell."""
    axis = _axis_by_rebinning(geometry, sinogram)
    _, span, _ = arc(geometry.angles_deg)
    if axis is None and span >= LEAST_ARC_FOR_A_FIT:
        return _best_fitting_axis(geometry, sinogram)
    return axis


def _axis_by_rebinning(geometry: ConeBeam, sinogram: np.ndarray) -> Axis | None:
    """Sort the fan's rays into parallel views, find the axis in those, and repeat with the better axis."""
    begin, span, _ = arc(geometry.angles_deg)
    is_full_turn = span >= NEARLY_A_TURN
    period = 360 if is_full_turn else None
    along_the_arc = (geometry.angles_deg - begin) % 360
    order = np.argsort(along_the_arc)
    source_angles = along_the_arc[order]

    columns = np.arange(sinogram.shape[1])
    center = (len(columns) - 1) / 2
    axis = None
    for _ in range(REBINNING_ROUNDS):
        fan_angles = np.degrees(np.arctan((columns - center) * geometry.pixel_size / geometry.source_to_detector))
        parallel_angles = source_angles
        if not is_full_turn:
            if span < NEARLY_HALF_A_TURN + np.ptp(fan_angles) / 2:
                return None
            # Near the arc's ends a parallel view lacks some of its rays. But the search needs over half a turn.
            reach = max(91, span / 2 - abs(fan_angles).max())
            parallel_angles = source_angles[abs(source_angles - span / 2) <= reach]
        rebinned = [
            np.interp(parallel_angles + fan_angles[column], source_angles, sinogram[order, column], period=period)
            for column in columns
        ]
        axis = find_axis(np.stack(rebinned, axis=1)[:, None], parallel_angles)
        if axis is None:
            return None
        center = axis.column
    return axis


def _best_fitting_axis(geometry: ConeBeam, sinogram: np.ndarray) -> Axis | None:
    """For an arc too short to be sorted into half a turn of parallel views. None unless one axis stands out."""
    from scipy.optimize import minimize_scalar

    def misfit(column: float) -> float:
        return slice_misfit(geometry.replace(center=column), sinogram)

    columns = sinogram.shape[1]
    middle = (columns - 1) / 2
    middle_third = middle - columns / 6, middle + columns / 6
    trial_pixel = ceil(columns / TRIAL_COLUMNS)
    best = minimize_scalar(misfit, bounds=middle_third, options={"xatol": 0.05 * trial_pixel})
    misfit_beside = min(misfit(best.x - 3 * trial_pixel), misfit(best.x + 3 * trial_pixel))
    if best.fun >= STANDS_OUT * misfit_beside:
        return None
    confidence = 1 - (best.fun / misfit_beside) ** 2
    return Axis(float(best.x), float(confidence), "the best fit of one slice")


def slice_misfit(geometry: ConeBeam, sinogram: np.ndarray) -> float:
    """The share of a coarse copy of the central slice's data that CGLS cannot fit."""
    fan, coarse = _coarse_fan(geometry, sinogram)
    widening = 2 if is_offset_axis(fan) else 1.2
    side = min(widest_side(fan), int(fan.detector_shape[1] * widening))
    A = make_projector(fan, fan.grid((1, side, side)))
    executor = Immediate()
    solver = CGLS(A, executor.evaluate(Vector.load(A.range, coarse)))
    norms = drive(Scheme(solver, [], TRIAL_ITERATIONS), executor).history["residual_norm"]
    return float(norms[-1] / norms[0])


def widest_side(geometry: ConeBeam) -> int:
    """Of a grid that leaves the source outside, in voxels of the default size."""
    return int(WIDEST_TRIAL * geometry.source_to_axis * geometry.magnification / geometry.pixel_size)


def _coarse_fan(geometry: ConeBeam, sinogram: np.ndarray) -> tuple[ConeBeam, np.ndarray]:
    """The geometry and the data of a trial: views are left out, and columns binned."""
    views, columns = sinogram.shape
    used_views = slice(None, None, ceil(views / TRIAL_VIEWS))
    binning = ceil(columns / TRIAL_COLUMNS)
    coarse_columns = columns // binning
    used_columns = coarse_columns * binning
    coarse = sinogram[used_views, :used_columns].reshape(-1, 1, coarse_columns, binning).mean(axis=3)

    fan = geometry.replace(detector_shape=(1, columns), center_row=0, shifts=None)
    fan = fan.take_views(used_views)
    fan = fan.windowed(range(1), range(used_columns), (1, binning))
    return fan, coarse
