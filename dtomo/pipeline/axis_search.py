"""What a scan's file does not say: the column of the axis, and for a cone the direction of rotation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np

from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam, Geometry, VectorGeometry
from dtomo.geometry.leaning import turned_the_other_way
from dtomo.pipeline import vector_direction
from dtomo.pipeline.fan_axis import find_fan_axis, slice_misfit
from dtomo.scans.axis import find_axis, has_structure
from dtomo.scans.scan import Scan

Reader = Callable[[slice], np.ndarray]  # all views of some rows of the sinogram
SameGeometry = TypeVar("SameGeometry", bound=Geometry)

# A band is a few neighbouring rows, whose mean is one sinogram to search in.
MOST_BANDS = 8
MOST_BAND_ROWS = 8
MOST_BAND_VALUES = 1 << 22  # in the rows of one band
MOST_SAMPLED_VALUES = 4 * MOST_BAND_VALUES  # in the means of all bands
USEFUL_ROW = 0.3  # of the strongest row's strength

DOUBTFUL = 0.5  # a confidence below this earns a warning
NEAR_THE_MIDDLE = 0.2  # pixels

# A direction of rotation wins if its misfit is under this share of the other's.
CLEARLY_BETTER = 0.95
BETTER_DESPITE_A_GUESSED_AXIS = 0.5


@dataclass
class Finding:
    """`column` is of the sinogram: one number, one for each row, or None if there is no axis to speak of.

    `confidence` is None if it was not searched for, and zero if the search failed.
    """

    column: float | list[float] | np.ndarray | None
    confidence: float | None = None
    is_reversed: bool = False
    notes: list[str] = field(default_factory=list)

    def applied_to(self, geometry: SameGeometry) -> SameGeometry:
        if isinstance(geometry, VectorGeometry) and self.is_reversed:
            return cast(SameGeometry, turned_the_other_way(geometry))
        if self.column is None:
            return geometry
        assert isinstance(geometry, CircularGeometry)
        return geometry.replace(center=self.column, angles_deg=_angles(geometry, self.is_reversed))


def search(scan: Scan, read: Reader, strengths: np.ndarray | None = None, angles_are_wrong: bool = False) -> Finding:
    """`strengths` says how much each row shows of the object. `angles_are_wrong` is what the checks have found."""
    geometry = scan.geometry
    if not isinstance(geometry, CircularGeometry):
        if scan.direction_is_known:
            return Finding(None)
        is_reversed, note = vector_direction.is_reversed(geometry, read)
        return Finding(None, is_reversed=is_reversed, notes=[note])
    if scan.center_is_stated:  # a header's axis is only what is fallen back on
        geometry = geometry.replace(center=None)
    if geometry.center_given and scan.direction_is_known:
        return Finding(geometry.center)

    sinograms = sampled_rows(scan, read, strengths)
    if geometry.shifts is not None:
        sinograms = _unshifted(sinograms, geometry.shifts)
    if not np.ptp(sinograms, axis=2).any():
        note = f"The scan shows nothing to find the axis by, so it is taken to be {_assumed_place(scan)}."
        return Finding(_assumed_column(scan), notes=[note])
    if not geometry.center_given and not has_structure(sinograms):
        raise DtomoError(
            f"Cannot find the rotation axis: {scan.name} shows only noise. Check the flats, or give --center."
        )

    as_given = _search_one_direction(scan, geometry, sinograms, angles_are_wrong, is_reversed=False)
    if scan.direction_is_known:
        return as_given
    assert isinstance(geometry, ConeBeam)  # in parallel beam the other direction only mirrors the volume
    as_reversed = _search_one_direction(scan, geometry, sinograms, angles_are_wrong, is_reversed=True)
    return _better_direction(geometry, sinograms[:, 0], as_given, as_reversed)


def sampled_rows(scan: Scan, read: Reader, strengths: np.ndarray | None = None) -> np.ndarray:
    """A few sinograms, each the mean of some rows. In parallel beam that is a true sinogram, with less noise."""
    views, rows, columns = scan.shape
    if isinstance(scan.geometry, ConeBeam):  # only near the central plane does a cone behave like a fan
        middle = central_row(scan.geometry)
        reach = min(rows // 32, 4)
        band = slice(max(0, middle - reach), min(rows, middle + reach + 1))
        return read(band).mean(axis=1, keepdims=True)

    values_a_row = views * columns
    thickness = max(1, min(MOST_BAND_ROWS, MOST_BAND_VALUES // values_a_row, rows // MOST_BANDS))
    count = max(2, min(MOST_BANDS, MOST_SAMPLED_VALUES // values_a_row))
    useful_rows = np.arange(rows)
    if strengths is not None:
        useful_rows = np.flatnonzero(strengths >= USEFUL_ROW * strengths.max())
    evenly_spread = ((np.arange(count) + 0.5) * len(useful_rows) / count).astype(int)
    starts = np.unique(useful_rows[evenly_spread]).tolist()
    bands = [slice(start, min(rows, start + thickness)) for start in starts]
    return np.stack([read(band).mean(axis=1) for band in bands], axis=1)


def central_row(geometry: ConeBeam) -> int:
    """The row of the detector that is nearest to the plane of the source."""
    last_row = geometry.detector_shape[0] - 1
    return int(np.clip(round(geometry.center_row), 0, last_row))


def _angles(geometry: CircularGeometry, is_reversed: bool) -> np.ndarray:
    return -geometry.angles_deg if is_reversed else geometry.angles_deg


def _assumed_column(scan: Scan) -> float:
    """The axis that was given, or else the middle of the uncropped detector, as a column of the sinogram."""
    assert isinstance(scan.file_geometry, CircularGeometry)
    return float((scan.file_geometry.center - scan.file_column(0)) / scan.binning[1])


def _assumed_place(scan: Scan) -> str:
    return "where the header states" if scan.center_is_stated else "in the middle"


def _unshifted(sinograms: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """As if the axis had stayed in one column."""
    from scipy.ndimage import shift

    views = [shift(view, (0, -by), order=1, mode="nearest") for view, by in zip(sinograms, shifts, strict=True)]
    return np.stack(views)


def _search_one_direction(
    scan: Scan, geometry: CircularGeometry, sinograms: np.ndarray, angles_are_wrong: bool, *, is_reversed: bool
) -> Finding:
    assumed = _assumed_column(scan)
    if geometry.center_given:
        return Finding(assumed, None, is_reversed)

    angles = _angles(geometry, is_reversed)
    if isinstance(geometry, ConeBeam):
        axis = find_fan_axis(geometry.replace(angles_deg=angles), sinograms[:, 0])
    else:
        axis = find_axis(sinograms, angles)
    if axis is None or (scan.geometry_is_given and axis.confidence < DOUBTFUL / 2):
        note = (
            f"The axis cannot be found from this scan, so it is taken to be {_assumed_place(scan)}, "
            f"at {scan.file_column(assumed):g}. If the volume shows arcs, give --center."
        )
        return Finding(assumed, 0.0, is_reversed, [note])

    column = axis.column
    # A geometry that was handed over without a centre has the middle as its default, and keeps it if the data agree.
    if scan.geometry_is_given and abs(column - assumed) < NEAR_THE_MIDDLE:
        column = assumed
    if angles_are_wrong:  # the views may well mirror each other, but about another column than the true one
        note = f"Axis: column {scan.file_column(column):.2f}, by {axis.method}, which is no surer than the angles are."
        return Finding(column, min(axis.confidence, DOUBTFUL / 2), is_reversed, [note])
    notes = [f"Axis: column {scan.file_column(column):.2f}, by {axis.method}, with confidence {axis.confidence:.2f}."]
    if axis.confidence < DOUBTFUL:
        notes.append("Warning: The axis is doubtful. Compare others with dtomo center, and give --center.")
    return Finding(column, axis.confidence, is_reversed, notes)


def _better_direction(geometry: ConeBeam, sinogram: np.ndarray, as_given: Finding, as_reversed: Finding) -> Finding:
    """The finding with which the central slice fits its data better. In doubt it is the one as given."""
    given_misfit = slice_misfit(as_given.applied_to(geometry), sinogram)
    reversed_misfit = slice_misfit(as_reversed.applied_to(geometry), sinogram)
    axis_is_guessed = as_given.confidence == 0 and as_reversed.confidence == 0
    share = BETTER_DESPITE_A_GUESSED_AXIS if axis_is_guessed else CLEARLY_BETTER

    if reversed_misfit < share * given_misfit:
        best = as_reversed
        verdict = "The direction of rotation that fits is reversed"
    elif reversed_misfit <= given_misfit / share:
        best = as_given
        verdict = "Both directions of rotation fit alike, so it is kept as given"
    else:
        best = as_given
        verdict = "The direction of rotation that fits is as given"
    best.notes.append(
        f"{verdict}: one slice leaves {given_misfit:.2%} of the data unexplained as given, "
        f"and {reversed_misfit:.2%} reversed."
    )
    return best
