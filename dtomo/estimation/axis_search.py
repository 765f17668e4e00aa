"""What a scan's file does not say: the column of the axis, and for a cone the direction of rotation."""

from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.blocks.space import evenly_spread
from dtomo.errors import DtomoError
from dtomo.estimation.center.fan import find_fan_axis
from dtomo.estimation.center.parallel import find_axis, has_structure
from dtomo.estimation.center.peaks import Axis, confidence_of
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.misfit.fitting import fitted, tried
from dtomo.estimation.misfit.guesses import about_its_axis
from dtomo.estimation.misfit.model import Model
from dtomo.estimation.misfit.proof import with_another_geometry
from dtomo.estimation.misfit.small_scan import SmallScan
from dtomo.estimation.misfit.suspects import AXIS
from dtomo.estimation.statistics import TINY
from dtomo.estimation.subscan import Selection, Subscan, WeightedSinogram, subscan_of
from dtomo.geometry import CircularGeometry, Geometry
from dtomo.geometry.adjusting import axis_column_of, with_axis_in
from dtomo.scans.scan import Scan

MOST_BANDS = 8
MOST_BAND_ROWS = 8
MOST_BAND_VALUES = 1 << 22  # in the rows of one band
MOST_SAMPLED_VALUES = 4 * MOST_BAND_VALUES  # in the means of all bands
USEFUL_ROW = 0.3  # of the strongest row's strength

DOUBTFUL = 0.5  # a confidence below this earns a warning
NEAR_THE_MIDDLE = 0.2  # pixels

# Of the copies that the direction is tried on. A narrow cone shows it only in fine detail.
COLUMNS_OF_A_FAN = 96
COLUMNS_OF_A_VOLUME = 40
FEWEST_ROWS_OF_A_VOLUME = 8
NEARLY_LEVEL = 0.03  # of the columns, between a row and the source's height
BIAS = 0.1  # of the root of a coarse volume's misfit. On drawn scans the axis's error stayed below that.

VIEWS_FOR_A_ROUGH_AXIS = 240

# A direction wins if its misfit is under this share of the other's.
CLEARLY_BETTER = 0.9
ROUND = 1e-3  # of the views' energy. With less that turns, the object is round.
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
        if self.column is not None:
            geometry = with_axis_in(self.column, geometry)
        return geometry.reversed() if self.is_reversed else geometry


def search(
    scan: Scan, sinogram: ArraySource, strengths: np.ndarray | None = None, angles_are_wrong: bool = False
) -> AxisEstimate:
    """Find the axis and the direction. `strengths` says how much of the object each row shows."""
    geometry = scan.geometry.circular
    if geometry is None:
        return _off_the_circle(scan, sinogram)
    if scan.center_is_stated:  # a header's axis is only what is fallen back on
        geometry = geometry.replace(center=None)
    if geometry.center_given and scan.direction_is_known:
        return AxisEstimate(geometry.center)

    if geometry.is_cone and not _shows_a_fan(geometry, strengths):
        small = SmallScan.of_sinogram(scan, sinogram, COLUMNS_OF_A_VOLUME)
        if small.can_tell:
            return _by_a_coarse_volume(scan, small)

    selection = Selection(np.arange(geometry.views), _bands(geometry, strengths))
    subscan = subscan_of(WeightedSinogram(sinogram), geometry, selection)
    if geometry.shifts is not None:
        subscan = replace(subscan, values=_unshifted(subscan.values, geometry.shifts))
    if not np.ptp(subscan.values, axis=2).any():
        return AxisEstimate(_assumed_column(scan), notices=[_nothing_to_go_by(scan)])
    if not geometry.center_given and not has_structure(subscan.values):
        raise DtomoError(
            f"Cannot find the rotation axis: {scan.name} shows only noise. Check the flats, or give --center."
        )

    as_given = _axis_of(scan, geometry, subscan, angles_are_wrong)
    if scan.direction_is_known:
        return as_given
    as_reversed = _axis_of(scan, geometry.reversed(), subscan, angles_are_wrong)
    small = SmallScan.of_bands(scan, subscan, columns=COLUMNS_OF_A_FAN)
    on_the_file = scan.file_geometry.circular
    assert on_the_file is not None
    steady = on_the_file.replace(shifts=None)  # as the subscan is by now
    given, the_other_way = (
        Model(small, small.geometry_of(each.replace(center=scan.file_column(np.array(axis.column)))))
        for each, axis in ((steady, as_given), (steady.reversed(), as_reversed))
    )
    is_reversed, notice = fits_reversed(
        scan, given, the_other_way, axis_is_guessed=as_given.confidence == as_reversed.confidence == 0
    )
    best = as_reversed if is_reversed else as_given
    return replace(best, is_reversed=is_reversed, notices=[*best.notices, notice])


def _off_the_circle(scan: Scan, sinogram: ArraySource) -> AxisEstimate:
    """No few rows of a helix or of laminography make a slice. Vectors that a user or a header gave have their axis."""
    column = None if scan.circle is None else _assumed_column(scan)
    if scan.center_is_given and scan.direction_is_known:
        return AxisEstimate(column)
    small = SmallScan.of_sinogram(scan, sinogram, COLUMNS_OF_A_VOLUME)
    if not small.can_tell and not scan.center_is_given:
        return AxisEstimate(column, notices=[_nothing_to_go_by(scan)])
    found = _by_a_coarse_volume(scan, small)
    return found if scan.circle else replace(found, column=None)


def _nothing_to_go_by(scan: Scan) -> str:
    return f"The scan shows nothing to find the axis by, so it is taken to be {_assumed_place(scan)}."


def _shows_a_fan(geometry: CircularGeometry, strengths: np.ndarray | None) -> bool:
    """Whether the detector has the rows that are level with a cone's source, and the object shows in them."""
    if geometry.shape[1] < FEWEST_ROWS_OF_A_VOLUME or strengths is None:
        return True
    is_near = abs(geometry.level_row - geometry.center_row) < NEARLY_LEVEL * geometry.shape[2]
    return bool(is_near and strengths[geometry.level_row] >= USEFUL_ROW * strengths.max())


def _by_a_coarse_volume(scan: Scan, small: SmallScan) -> AxisEstimate:
    """The axis and the direction of a scan whose rows all slant through the object."""
    fits = []
    for each in [small] if scan.direction_is_known else [small, small.reversed()]:
        fit = about_its_axis(each, axis_is_known=scan.center_is_given)
        fits.append(fit if scan.center_is_given else min(fit, fitted(fit, [AXIS]), key=lambda fit: fit.misfit))
    is_reversed = False
    notices = []
    if not scan.direction_is_known:
        is_reversed, notice = fits_reversed(scan, fits[0].model, fits[1].model)
        notices.append(notice)
    if scan.center_is_given:
        return AxisEstimate(_assumed_column(scan), is_reversed=is_reversed, notices=notices)

    fit = fits[is_reversed]
    column = _assumed_column(scan) + fit.values["center"] / scan.binning[1]
    beside = tried(fit.scan, {"center": fit.values["center"] + small.file_pixels}, moves_the_axis=False)
    # The misfit grows with the square of the axis's error. A part of what is left of it may be such an error.
    error = BIAS * np.sqrt(fit.misfit / max(beside.misfit - fit.misfit, 1e-3 * fit.misfit + TINY)) * small.file_pixels
    confidence = confidence_of(1.0, error / scan.binning[1], scan.shape[2])
    axis = _told(scan, Axis(column, confidence, "the best fit of a coarse volume"))
    return replace(axis, is_reversed=is_reversed, notices=[*axis.notices, *notices])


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
    center = scan.file_geometry.center
    if center is None:
        center = axis_column_of(scan.file_geometry)
    return float((center - scan.file_column(0)) / scan.binning[1])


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
            f"Axis: column {scan.file_column(column):.2f}, the centre of rotation, "
            f"by {axis.method}, which is no surer than the angles are."
        )
        return AxisEstimate(column, min(axis.confidence, DOUBTFUL / 2), notices=[notice])
    return _told(scan, replace(axis, column=column))


def _told(scan: Scan, axis: Axis) -> AxisEstimate:
    notices = [
        f"Axis: column {scan.file_column(axis.column):.2f}, the centre of rotation, "
        f"by {axis.method}, with confidence {axis.confidence:.2f}."
    ]
    if axis.confidence < DOUBTFUL:
        notices.append("Warning: The axis is doubtful. Compare others with dtomo center, and give --center.")
    return AxisEstimate(axis.column, axis.confidence, notices=notices)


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


def fits_reversed(
    scan: Scan, as_given: Model, as_reversed: Model, *, axis_is_guessed: bool = False
) -> tuple[bool, str]:
    """Whether the second of two models predicts unseen views better, and a notice. A tie goes to the scanner."""
    usual = "taken as reversed, as is usual for this scanner" if scan.is_likely_reversed else "kept as given"
    if not as_given.scan.can_tell:
        return scan.is_likely_reversed, f"The scan is too small to tell its direction of rotation, which is {usual}."
    ratio = with_another_geometry(as_given, as_reversed.geometry)
    share = BETTER_DESPITE_A_GUESSED_AXIS if axis_is_guessed else CLEARLY_BETTER
    solved = "one slice" if as_given.scan.values.shape[2] == 1 else "a coarse volume"
    evidence = f"reversed, {solved} predicts unseen views with {ratio:.3g} times the misfit."
    if ratio < share:
        return True, f"The direction of rotation that fits is reversed: {evidence}"
    if ratio > 1 / share:
        return False, f"The direction of rotation that fits is as given: {evidence}"
    notice = f"Both directions of rotation fit alike, so it is {usual}: {evidence}"
    if scan.is_likely_reversed:
        return True, notice
    turning = as_given.energy(as_given.scan.values)
    whole = replace(as_given, ignores_the_beam=False).energy(as_given.scan.values)
    if turning < max(ROUND * whole, 4 * as_given.energy(as_given.scan.noise)):  # then both give the same volume
        return False, notice
    return False, f"Warning: {notice} The volume may be mirrored or blurred. If you know which it is, give --direction."
