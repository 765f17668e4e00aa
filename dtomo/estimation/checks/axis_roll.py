"""A roll: the axis leans in the detector's plane, so that each row has another centre."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.air import is_in_view
from dtomo.estimation.center.search import rough_axis
from dtomo.estimation.checks.finding import Finding, Mend
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.roll.search import find_roll
from dtomo.scans.corrections.roll import Roll

SAME_AXIS = 1.0  # pixels


def check(subscan: FileSubscan) -> Iterator[Finding]:
    scan = subscan.scan
    geometry = scan.geometry.circular
    if geometry is None or np.ndim(geometry.center):  # it says itself how the axis stands
        return
    found = find_roll(scan, geometry, subscan.views, rough_axis(subscan), object_is_in_view=is_in_view(subscan.coarse))
    if found is None:
        return

    roll = round(scan.roll.degrees + found.degrees, 3)
    drift = abs(np.tan(np.radians(found.degrees))) * len(scan.rows)
    text = f"The rotation axis leans by {roll:g}° in the detector's plane"
    if scan.roll.degrees:
        text += f", and not by {scan.roll.degrees:g}°"
    text += f", which moves it by {drift:.1f} columns from the first row to the last."

    # A centre that was given for other rows than the pivot's would be wrong in the upright frames.
    if scan.center_is_given and abs(geometry.center - found.axis) > SAME_AXIS:
        remedy = f"Give --roll {roll:g}, with --center {scan.file_column(found.axis):.1f} or with none."
        yield Finding(cause="axis-lean", text=text, remedy=remedy)
        return
    mend = None
    if not scan.roll.is_given:
        mend = Mend(f"The frames are turned upright, as by --roll {roll:g}.", Roll.of(roll, scan.file_geometry))
    yield Finding(cause="axis-lean", text=text, remedy=f"Give --roll {roll:g}.", mend=mend)
