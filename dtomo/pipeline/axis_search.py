"""What a scan's file does not say: the column of the axis, and for a cone the direction of rotation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.loop import Course, drive
from dtomo.errors import DtomoError
from dtomo.geometry import ConeBeam
from dtomo.geometry.coverage import arc, is_offset_axis
from dtomo.operators.projectors import make_projector
from dtomo.scans.axis import Axis, find_axis, has_structure
from dtomo.scans.scan import Scan
from dtomo.solvers.cgls import CGLS

Reader = Callable[[slice], np.ndarray]  # all views of some rows of the sinogram

BANDS, BAND_ROWS, MOST_BAND_VALUES = 8, 8, 1 << 22
DOUBTFUL = 0.5
NEAR_THE_MIDDLE = 0.2  # pixels
TRIAL_COLUMNS, TRIAL_VIEWS, TRIAL_ITERATIONS = 128, 240, 20
CLEARLY_BETTER, BETTER_DESPITE_A_GUESSED_AXIS = 0.95, 0.5
LEAST_ARC_FOR_A_FIT = 135  # degrees. With less, a slice fits the data about any axis.


@dataclass
class Finding:
    """`column` is of the sinogram. `confidence` is None if it was not searched for."""

    column: Any
    confidence: float | None = None
    is_reversed: bool = False
    notes: list[str] = field(default_factory=list)

    def applied_to(self, geometry: Any) -> Any:
        if self.column is None:
            return geometry
        return geometry.replace(center=self.column, angles_deg=geometry.angles_deg * (-1 if self.is_reversed else 1))


def sampled_rows(scan: Scan, read: Reader, strengths: np.ndarray | None = None) -> np.ndarray:
    """A few sinograms, each the mean of some rows. In parallel beam that is a true sinogram, with less noise."""
    views, rows, columns = scan.shape
    if isinstance(scan.geometry, ConeBeam):  # only near the central plane does a cone behave like a fan
        middle = int(np.clip(round(scan.geometry.center_row), 0, rows - 1))
        reach = min(rows // 32, 4)
        return read(slice(max(0, middle - reach), min(rows, middle + reach + 1))).mean(axis=1, keepdims=True)
    thickness = int(np.clip(MOST_BAND_VALUES // (views * columns), 1, min(BAND_ROWS, max(1, rows // BANDS))))
    useful = np.arange(rows) if strengths is None else np.flatnonzero(strengths >= 0.3 * strengths.max())
    count = max(2, min(BANDS, 4 * MOST_BAND_VALUES // (views * columns)))
    starts = np.unique(useful[((np.arange(count) + 0.5) * len(useful) / count).astype(int)]).tolist()
    return np.stack([read(slice(start, min(rows, start + thickness))).mean(axis=1) for start in starts], axis=1)


def search(scan: Scan, read: Reader, strengths: np.ndarray | None = None) -> Finding:
    geometry: Any = scan.geometry
    if geometry.center_given and scan.direction_is_known:
        return Finding(geometry.center)
    sinograms = sampled_rows(scan, read, strengths)
    middle = (scan.file_geometry.center - scan.file_column(0)) / scan.binning[1]
    if geometry.shifts is not None:
        sinograms = _unshifted(sinograms, geometry.shifts)
    if not np.ptp(sinograms, axis=2).any():
        return Finding(
            middle, notes=["The scan shows nothing to find the axis by, so it is taken to be in the middle."]
        )
    if not geometry.center_given and not has_structure(sinograms):
        raise DtomoError(
            f"Cannot find the rotation axis: {scan.name} shows only noise. Check the flats, or give --center."
        )

    directions = (False,) if scan.direction_is_known else (False, True)
    findings = [_axis(scan, sinograms, middle, is_reversed) for is_reversed in directions]
    if len(findings) == 1:
        return findings[0]
    given, other = (_misfit(finding.applied_to(geometry), sinograms[:, 0]) for finding in findings)
    share = CLEARLY_BETTER if any(f.confidence != 0 for f in findings) else BETTER_DESPITE_A_GUESSED_AXIS
    best = findings[other < share * given]
    fits = f"one slice leaves {given:.2%} of the data unexplained as given, and {other:.2%} reversed"
    if share * given <= other <= given / share:
        best.notes.append(f"Both directions of rotation fit alike, so it is kept as given: {fits}.")
    else:
        best.notes.append(
            f"The direction of rotation that fits is {'reversed' if best.is_reversed else 'as given'}: {fits}."
        )
    return best


def _unshifted(sinograms: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    from scipy.ndimage import shift

    return np.stack(
        [shift(view, (0, -by), order=1, mode="nearest") for view, by in zip(sinograms, shifts, strict=True)]
    )


def _axis(scan: Scan, sinograms: np.ndarray, middle: Any, is_reversed: bool) -> Finding:
    geometry: Any = scan.geometry
    if geometry.center_given:
        return Finding(middle, None, is_reversed)
    angles = geometry.angles_deg * (-1 if is_reversed else 1)
    axis = _fan_axis(sinograms, angles, geometry) if geometry.is_cone else find_axis(sinograms, angles)
    if axis is None and geometry.is_cone and arc(angles)[1] >= LEAST_ARC_FOR_A_FIT:
        axis = _best_fitting_axis(geometry.replace(angles_deg=angles), sinograms[:, 0])
    if axis is None or (scan.geometry_is_given and axis.confidence < DOUBTFUL / 2):
        note = (
            "The axis cannot be found from this scan, so it is taken to be in the middle, "
            f"at {scan.file_column(middle):g}."
        )
        return Finding(middle, 0.0, is_reversed, [f"{note} If the volume shows arcs, give --center."])
    # A geometry that was handed over without a centre has the middle as its default, and keeps it if the data agree.
    column = middle if scan.geometry_is_given and abs(axis.column - middle) < NEAR_THE_MIDDLE else axis.column
    notes = [f"Axis: column {scan.file_column(column):.2f}, by {axis.method}, with confidence {axis.confidence:.2f}."]
    if axis.confidence < DOUBTFUL:
        notes.append("Warning: The axis is doubtful. Compare others with dtomo center, and give --center.")
    return Finding(column, axis.confidence, is_reversed, notes)


def _fan_axis(sinograms: np.ndarray, angles: np.ndarray, geometry: ConeBeam) -> Axis | None:
    """Sort the fan's rays into parallel views, find the axis in those, and repeat with the better axis."""
    (begin, span, _), columns = arc(angles), np.arange(sinograms.shape[2])
    along, axis = (angles - begin) % 360, None
    order, column = np.argsort(along), (len(columns) - 1) / 2
    for _ in range(4):
        fan = np.degrees(np.arctan((columns - column) * geometry.pixel_size / geometry.source_to_detector))
        views = along[order]
        if span < 350:
            if span < 175 + np.ptp(fan) * 0.5:
                return None
            views = views[abs(views - span / 2) <= max(91, span / 2 - abs(fan).max())]
        period = 360 if span >= 350 else None
        sorted_rays = [np.interp(views + fan[k], along[order], sinograms[order, 0, k], period=period) for k in columns]
        if (axis := find_axis(np.stack(sorted_rays, axis=1)[:, None], views)) is None:
            return None
        column = axis.column
    return axis


def _best_fitting_axis(geometry: ConeBeam, sinogram: np.ndarray) -> Axis | None:
    """For an arc too short to be sorted into half a turn of parallel views. None unless one axis stands out."""
    from scipy.optimize import minimize_scalar

    def misfit(column: float) -> float:
        return _misfit(geometry.replace(center=column), sinogram)

    columns = sinogram.shape[1]
    middle, pixel = (columns - 1) / 2, -(-columns // TRIAL_COLUMNS)
    best = minimize_scalar(misfit, bounds=(middle - columns / 6, middle + columns / 6), options={"xatol": 0.05 * pixel})
    beside = min(misfit(best.x + side * 3 * pixel) for side in (-1, 1))
    if best.fun >= 0.7 * beside:
        return None
    return Axis(float(best.x), float(1 - (best.fun / beside) ** 2), "the best fit of one slice")


def _misfit(geometry: ConeBeam, sinogram: np.ndarray) -> float:
    """The share of a coarse copy of the central slice's data that CGLS cannot fit."""
    factor, stride = -(-sinogram.shape[1] // TRIAL_COLUMNS), -(-len(sinogram) // TRIAL_VIEWS)
    columns = sinogram.shape[1] // factor
    coarse = sinogram[::stride, : columns * factor].reshape(-1, 1, columns, factor).mean(axis=3)
    fan = geometry.replace(detector_shape=(1, sinogram.shape[1]), center_row=0, shifts=None).take_views(
        slice(None, None, stride)
    )
    fan = fan.windowed(range(1), range(columns * factor), (1, factor))
    widest = int(1.35 * fan.source_to_axis * fan.magnification / fan.pixel_size)
    side = min(widest, int(columns * (2 if is_offset_axis(fan) else 1.2)))
    A, executor = make_projector(fan, fan.grid((1, side, side))), Immediate()
    solver = CGLS(A, executor.evaluate(Vector.load(A.range, coarse)))
    norms = drive(Course(solver, [], TRIAL_ITERATIONS), executor).history["residual_norm"]
    return float(norms[-1] / norms[0])
