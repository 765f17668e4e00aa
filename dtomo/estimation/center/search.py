"""What a scan's file does not say: the column of the axis, and for a cone the direction of rotation."""

from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.blocks.space import evenly_spread
from dtomo.errors import DtomoError
from dtomo.estimation.center.fan import coarse_fan, find_fan_axis
from dtomo.estimation.center.parallel import find_axis, has_structure
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.subscan import Selection, Subscan, WeightedSinogram, subscan_of
from dtomo.estimation.trial import unexplained_share
from dtomo.geometry import CircularGeometry, Geometry
from dtomo.scans.scan import Scan

MOST_BANDS = 8
MOST_BAND_ROWS = 8
MOST_BAND_VALUES = 1 << 22  # in the rows of one band
MOST_SAMPLED_VALUES = 4 * MOST_BAND_VALUES  # in the means of all bands
USEFUL_ROW = 0.3  # of the strongest row's strength

DOUBTFUL = 0.5  # a confidence below this earns a warning
NEAR_THE_MIDDLE = 0.2  # pixels

# A geometry that is given view by view has no fan to try the direction on, so a whole volume is solved.
TRIAL_VIEWS = 90
TRIAL_SIDE = 32

VIEWS_FOR_A_ROUGH_AXIS = 240

# A direction wins if its misfit is under this share of the other's.
CLEARLY_BETTER = 0.95
BETTER_DESPITE_A_GUESSED_AXIS = 0.5


@dataclass(frozen=True)
class AxisEstimate:
    """The axis and the direction. `column` is of the sinogram: one number, one for each row, or None for no axis.

    `confidence` is None if it was not searched for, and zero if the search failed.
    """

    column: float | list[float] | np.ndarray | None
    confidence: float | None = None
    is_reversed: bool = False
    notices: list[str] = field(default_factory=list)

    def applied_to(self, geometry: Geometry) -> Geometry:
        if geometry.circular and self.column is not None:
            geometry = geometry.circular.replace(center=self.column)
        return geometry.reversed() if self.is_reversed else geometry


def search(
    scan: Scan, sinogram: ArraySource, strengths: np.ndarray | None = None, angles_are_wrong: bool = False
) -> AxisEstimate:
    """Find the axis and the direction. `strengths` says how much of the object each row shows."""
    geometry = scan.geometry.circular
    if geometry is None:
        return _direction_alone(scan, sinogram)
    if scan.center_is_stated:  # a header's axis is only what is fallen back on
        geometry = geometry.replace(center=None)
    if geometry.center_given and scan.direction_is_known:
        return AxisEstimate(geometry.center)

    selection = Selection(np.arange(geometry.views), _bands(geometry, strengths))
    subscan = subscan_of(WeightedSinogram(sinogram), geometry, selection)
    if geometry.shifts is not None:
        subscan = replace(subscan, values=_unshifted(subscan.values, geometry.shifts))
    if not np.ptp(subscan.values, axis=2).any():
        notice = f"The scan shows nothing to find the axis by, so it is taken to be {_assumed_place(scan)}."
        return AxisEstimate(_assumed_column(scan), notices=[notice])
    if not geometry.center_given and not has_structure(subscan.values):
        raise DtomoError(
            f"Cannot find the rotation axis: {scan.name} shows only noise. Check the flats, or give --center."
        )

    as_given = _axis_of(scan, geometry, subscan, angles_are_wrong)
    if scan.direction_is_known:
        return as_given
    as_reversed = _axis_of(scan, geometry.reversed(), subscan, angles_are_wrong)
    is_reversed, notice = fits_reversed(
        coarse_fan(geometry.replace(center=as_given.column), subscan),
        coarse_fan(geometry.reversed().replace(center=as_reversed.column), subscan),
        axis_is_guessed=as_given.confidence == as_reversed.confidence == 0,
    )
    best = as_reversed if is_reversed else as_given
    return replace(best, is_reversed=is_reversed, notices=[*best.notices, notice])


def _direction_alone(scan: Scan, sinogram: ArraySource) -> AxisEstimate:
    """The direction of a scan whose header makes it a `VectorGeometry`, as a tilted axis does."""
    if scan.direction_is_known:
        return AxisEstimate(None)
    selection = Selection.coarse(scan.shape, TRIAL_VIEWS, TRIAL_SIDE)
    coarse = subscan_of(WeightedSinogram(sinogram), scan.geometry, selection)
    is_reversed, notice = fits_reversed(coarse, replace(coarse, geometry=coarse.geometry.reversed()))
    return AxisEstimate(None, is_reversed=is_reversed, notices=[notice])


def _bands(geometry: CircularGeometry, strengths: np.ndarray | None) -> list[slice]:
    """The bands of rows to search in."""
    views, rows, columns = geometry.shape
    if geometry.is_cone:  # only near the central plane does a cone behave like a fan
        reach = min(rows // 32, 4)
        return [slice(max(0, geometry.level_row - reach), min(rows, geometry.level_row + reach + 1))]

    values_a_row = views * columns
    thickness = max(1, min(MOST_BAND_ROWS, MOST_BAND_VALUES // values_a_row, rows // MOST_BANDS))
    count = max(2, min(MOST_BANDS, MOST_SAMPLED_VALUES // values_a_row))
    useful_rows = np.arange(rows)
    if strengths is not None:
        useful_rows = np.flatnonzero(strengths >= USEFUL_ROW * strengths.max())
    starts = useful_rows[evenly_spread(count, len(useful_rows))].tolist()
    return [slice(start, min(rows, start + thickness)) for start in starts]


def _assumed_column(scan: Scan) -> float:
    """The axis that was given, or else the middle of the uncropped detector, as a column of the sinogram."""
    assert scan.file_geometry.center is not None
    return float((scan.file_geometry.center - scan.file_column(0)) / scan.binning[1])


def _assumed_place(scan: Scan) -> str:
    return "where the header states" if scan.center_is_stated else "in the middle"


def _unshifted(sinograms: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The sinograms as if the axis had stayed in one column."""
    from scipy.ndimage import shift

    views = [shift(view, (0, -by), order=1, mode="nearest") for view, by in zip(sinograms, shifts, strict=True)]
    return np.stack(views)


def _axis_of(scan: Scan, geometry: CircularGeometry, subscan: Subscan, angles_are_wrong: bool) -> AxisEstimate:
    """The axis for the one direction of rotation that `geometry` has."""
    assumed = _assumed_column(scan)
    if geometry.center_given:
        return AxisEstimate(assumed)

    axis = find_fan_axis(geometry, subscan) if geometry.is_cone else find_axis(subscan.values, geometry.angles_deg)
    if axis is None or (scan.geometry_is_given and axis.confidence < DOUBTFUL / 2):
        notice = (
            f"The axis cannot be found from this scan, so it is taken to be {_assumed_place(scan)}, "
            f"at {scan.file_column(assumed):g}. If the volume shows arcs, give --center."
        )
        return AxisEstimate(assumed, 0.0, notices=[notice])

    column = axis.column
    # A geometry that was handed over without a centre has the middle as its default, and keeps it if the data agree.
    if scan.geometry_is_given and abs(column - assumed) < NEAR_THE_MIDDLE:
        column = assumed
    if angles_are_wrong:  # the views may well mirror each other, but about another column than the true one
        notice = (
            f"Axis: column {scan.file_column(column):.2f}, by {axis.method}, which is no surer than the angles are."
        )
        return AxisEstimate(column, min(axis.confidence, DOUBTFUL / 2), notices=[notice])
    notices = [f"Axis: column {scan.file_column(column):.2f}, by {axis.method}, with confidence {axis.confidence:.2f}."]
    if axis.confidence < DOUBTFUL:
        notices.append("Warning: The axis is doubtful. Compare others with dtomo center, and give --center.")
    return AxisEstimate(column, axis.confidence, notices=notices)


def rough_axis(subscan: FileSubscan) -> float:
    """The axis's column in the sinogram. A cone's rays are taken for parallel ones."""
    geometry = subscan.geometry.circular
    middle = (subscan.values.shape[2] - 1) / 2
    if geometry is None:
        return middle
    if subscan.scan.center_is_given:
        return float(np.mean(geometry.center))
    order = np.argsort(geometry.angles_deg, kind="stable")
    stride = ceil(len(order) / VIEWS_FOR_A_ROUGH_AXIS)
    views = np.append(order[:-1:stride], order[-1])
    axis = find_axis(subscan.coarse[views].mean(axis=1, keepdims=True), geometry.angles_deg[views])
    if axis is None:
        return float(np.mean(geometry.center))
    return (axis.column + 0.5) * subscan.coarseness - 0.5


def fits_reversed(as_given: Subscan, as_reversed: Subscan, *, axis_is_guessed: bool = False) -> tuple[bool, str]:
    """Whether the second of two coarse subscans clearly fits its geometry better, and a notice that says so."""
    given_misfit = unexplained_share(as_given)
    reversed_misfit = unexplained_share(as_reversed)
    share = BETTER_DESPITE_A_GUESSED_AXIS if axis_is_guessed else CLEARLY_BETTER
    is_reversed = reversed_misfit < share * given_misfit
    if is_reversed:
        verdict = "The direction of rotation that fits is reversed"
    elif reversed_misfit <= given_misfit / share:
        verdict = "Both directions of rotation fit alike, so it is kept as given"
    else:
        verdict = "The direction of rotation that fits is as given"
    solved = "one slice" if len(as_given.rows) == 1 else "a coarse volume"
    return is_reversed, (
        f"{verdict}: {solved} leaves {given_misfit:.2%} of the data unexplained as given, "
        f"and {reversed_misfit:.2%} reversed."
    )
