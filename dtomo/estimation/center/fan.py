"""The axis of a cone, found from the fan of rays in its central plane. A `fan` here is a subscan of that one row."""

from dataclasses import replace
from math import ceil

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.loop import drive
from dtomo.driver.scheme import Scheme
from dtomo.estimation.center.parallel import find_axis
from dtomo.estimation.center.peaks import Axis
from dtomo.estimation.subscan import Subscan
from dtomo.estimation.trial import within_the_source
from dtomo.geometry import CircularGeometry
from dtomo.geometry.coverage import FULL_TURN_DEG, along_the_arc, arc
from dtomo.geometry.rebinning import NEARLY_HALF_A_TURN, Rebinning
from dtomo.operators.choosing import make_projector
from dtomo.solvers.krylov.cgls import CGLS

REBINNING_ROUNDS = 4
LEAST_ARC_FOR_A_FIT = 135  # degrees. With less, a slice fits the data about any axis.
STANDS_OUT = 0.7  # the best axis must leave less than this share of the misfit of those beside it
TRIAL_ITERATIONS = 20
TRIAL_VIEWS = 240
TRIAL_COLUMNS = 128


def find_fan_axis(geometry: CircularGeometry, fan: Subscan) -> Axis | None:
    """The axis under this `geometry`, or None if the data do not tell."""
    axis = _axis_by_rebinning(geometry, fan.values)
    if axis is None and arc(geometry.angles_deg).span >= LEAST_ARC_FOR_A_FIT:
        return _best_fitting_axis(geometry, fan)
    return axis


def _coarse_fan(geometry: CircularGeometry, fan: Subscan) -> Subscan:
    """A copy that is small enough for a trial of this `geometry`."""
    level = geometry.take_rows(np.array([geometry.center_row]), 1).replace(shifts=None)
    return replace(fan, geometry=level).coarsened(TRIAL_VIEWS, TRIAL_COLUMNS)


def _axis_by_rebinning(geometry: CircularGeometry, values: np.ndarray) -> Axis | None:
    """Sort the fan's rays into parallel views, find the axis in those, and repeat with the better axis."""
    span = arc(geometry.angles_deg).span
    full_turn = 360 if span >= FULL_TURN_DEG else None
    measured = along_the_arc(geometry.angles_deg)
    columns = np.arange(values.shape[2])

    center = (len(columns) - 1) / 2
    axis = None
    for _ in range(REBINNING_ROUNDS):
        fan_angles = geometry.fan_angles_deg(columns - center)
        wanted = np.sort(measured)
        if not full_turn:
            if span < NEARLY_HALF_A_TURN + np.ptp(fan_angles) / 2:
                return None
            # Near the arc's ends a parallel view lacks some of its rays. But the search needs over half a turn.
            reach = max(91, span / 2 - abs(fan_angles).max())
            wanted = wanted[abs(wanted - span / 2) <= reach]
        axis = find_axis(Rebinning.of(measured, wanted, fan_angles, full_turn).applied_to(values), wanted)
        if axis is None:
            return None
        center = axis.column
    return axis


def _best_fitting_axis(geometry: CircularGeometry, fan: Subscan) -> Axis | None:
    """The axis about which a slice fits best, if it stands out. This is for an arc too short to be rebinned."""
    from scipy.optimize import minimize_scalar

    def misfit(column: float) -> float:
        return _unexplained_share(_coarse_fan(geometry.replace(center=column), fan))

    columns = fan.values.shape[2]
    middle = (columns - 1) / 2
    middle_third = middle - columns / 6, middle + columns / 6
    trial_pixel = ceil(columns / TRIAL_COLUMNS)
    best = minimize_scalar(misfit, bounds=middle_third, options={"xatol": 0.05 * trial_pixel})
    misfit_beside = min(misfit(best.x - 3 * trial_pixel), misfit(best.x + 3 * trial_pixel))
    if best.fun >= STANDS_OUT * misfit_beside:
        return None
    confidence = 1 - (best.fun / misfit_beside) ** 2
    return Axis(float(best.x), float(confidence), "the best fit of one slice")


def _unexplained_share(fan: Subscan) -> float:
    """The share of a coarse fan that CGLS cannot fit. That is least about the right axis."""
    geometry = fan.geometry.circular
    assert geometry is not None
    side = within_the_source(geometry, 1.2 * geometry.detector_shape[1])
    A = make_projector(geometry, geometry.grid((1, side, side)))
    executor = Immediate()
    solver = CGLS(A, executor.evaluate(Vector.load(A.range, fan.values)))
    norms = drive(Scheme(solver, [], TRIAL_ITERATIONS), executor).history["residual_norm"]
    return float(norms[-1] / norms[0]) if norms[0] else 0.0
