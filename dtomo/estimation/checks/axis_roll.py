"""A roll: the axis leans in the detector's plane, so that each row has another centre."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.air import is_in_view
from dtomo.estimation.axis_search import rough_axis
from dtomo.estimation.checks.finding import Finding, Mend
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.misfit.fitting import Fit
from dtomo.estimation.misfit.model import Model
from dtomo.estimation.misfit.proof import PROVED, REFUTED, with_another_geometry
from dtomo.estimation.roll.search import find_roll
from dtomo.scans.corrections.roll import Roll

SURE_SHARE = 0.75  # with less, the roll may stand in for a tip of the axis, and is only named
SAME_AXIS = 1.0  # pixels


def check(subscan: FileSubscan, fit: Fit | None = None, *, share: float = 0.0) -> Iterator[Finding]:
    """Frames at their full size show a finer roll than the small copy does, and in more scans that copy shows any.

    `share` is that of the misfit which the roll of the `fit` explains, if it has one.
    """
    scan = subscan.scan
    geometry = scan.geometry.circular
    if geometry is None or np.ndim(geometry.center):  # it says itself how the axis stands
        return
    found = find_roll(scan, geometry, subscan.views, rough_axis(subscan), object_is_in_view=is_in_view(subscan.coarse))
    candidates = [(found.degrees, scan.file_column(found.axis))] if found else []
    if fit and share:
        candidates.append((fit.values["roll"], scan.file_column(float(geometry.center)) + fit.values.get("center", 0)))
    left = {each: _misfit_left(fit, each[0]) for each in candidates}
    # Other frames have confirmed the first, which may be too fine for the copy to show.
    proved = [each for each in candidates if left[each] < (REFUTED if found and each == candidates[0] else PROVED)]
    if not proved:
        return
    degrees, axis = min(proved, key=lambda each: left[each] / (REFUTED if each == candidates[0] else 1))

    roll = round(scan.roll.degrees + degrees, 3)
    drift = abs(np.tan(np.radians(degrees))) * len(scan.rows)
    text = f"The rotation axis is tilted by {roll:g}° in the detector's plane"
    if scan.roll.degrees:
        text += f", and not by {scan.roll.degrees:g}°"
    text += f", which moves it by {drift:.1f} columns from the first row to the last."

    # A centre that was given for other rows than the pivot's would be wrong in the upright frames.
    if scan.center_is_given and abs(scan.file_column(float(geometry.center)) - axis) > SAME_AXIS * scan.binning[1]:
        remedy = f"Give --roll {roll:g}, with --center {axis:.1f} or with none."
        yield Finding(cause="axis-lean", text=text, remedy=remedy)
        return
    mend = None
    if not scan.roll.is_given and (found or share > SURE_SHARE):
        mend = Mend(f"The frames are turned upright, as by --roll {roll:g}.", Roll.of(roll, scan.file_geometry))
    yield Finding(cause="axis-lean", text=text, remedy=f"Give --roll {roll:g}.", mend=mend)


def _misfit_left(fit: Fit | None, degrees: float) -> float:
    """That of views that a trial has not seen, with this roll against without any."""
    if fit is None or not fit.scan.has_rows:
        return 1.0
    # A roll of all but nothing, so that both go through the same projector.
    upright, leaning = (fit.scan.geometry(fit.adjustment | {"roll": each}) for each in (1e-6, degrees))
    return with_another_geometry(Model(fit.scan, upright), leaning)
