"""An axis that leans in the detector's plane, so that each row has another centre."""

from collections.abc import Iterator

import numpy as np

from dtomo.geometry import CircularGeometry
from dtomo.scans.checks.finding import Finding, Mend
from dtomo.scans.checks.rough_axis import rough_axis
from dtomo.scans.checks.scan_sample import Sample
from dtomo.scans.lean_search import find_lean
from dtomo.scans.moments import is_in_view

SAME_AXIS = 1.0  # pixels


def check(sample: Sample) -> Iterator[Finding]:
    scan = sample.scan
    geometry = scan.geometry
    if not isinstance(geometry, CircularGeometry) or np.ndim(geometry.center):  # it says itself how the axis stands
        return
    lean = find_lean(scan, sample.views, rough_axis(sample), object_is_in_view=is_in_view(sample.coarse))
    if lean is None:
        return

    roll = round(scan.lean_deg + lean.degrees, 3)
    drift = abs(np.tan(np.radians(lean.degrees))) * len(scan.rows)
    text = f"The rotation axis leans by {roll:g}° in the detector's plane"
    if scan.lean_deg:
        text += f", and not by {scan.lean_deg:g}°"
    text += f", which moves it by {drift:.1f} columns from the first row to the last."

    # A centre that was given for other rows than the pivot's would be wrong in the upright frames.
    center_is_given = geometry.center_given and not scan.center_is_stated
    if center_is_given and abs(geometry.center - lean.axis) > SAME_AXIS:
        remedy = f"Give --roll {roll:g}, with --center {scan.file_column(lean.axis):.1f} or with none."
        yield Finding(cause="axis-lean", text=text, remedy=remedy)
        return
    mend = None
    if scan.roll is None:
        mend = Mend(f"The frames are turned upright, as by --roll {roll:g}.", {"lean_deg": roll})
    yield Finding(cause="axis-lean", text=text, remedy=f"Give --roll {roll:g}.", mend=mend)
