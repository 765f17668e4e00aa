"""Parts of the detector that carry no signal in any view: gaps between modules, stuck pixels, the shadow of a slit."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding, Mend
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.corrections.blanks import named
from dtomo.scans.left_out import dead_in_sinogram


def check(subscan: FileSubscan) -> Iterator[Finding]:
    """Names the dead pixels that the survey of the detector has found. The subscan was read without them."""
    scan = subscan.scan
    dead_pixels = scan.correction(DeadPixels)
    if dead_pixels is None:
        return
    is_dead = dead_in_sinogram(scan, dead_pixels)
    is_dead[is_dead.all(axis=1)] = False  # a run names whole rows, once it has read them
    if not is_dead.any():
        return
    rows = np.flatnonzero(is_dead.any(axis=1)).tolist()
    columns = np.flatnonzero(is_dead.any(axis=0)).tolist()
    yield Finding(
        cause="dead-pixels",
        text=(
            f"{np.count_nonzero(is_dead):,} pixels carry no signal in any view, "
            f"in {named('row', rows)} and {named('column', columns)}."
        ),
        remedy="Leave them out with --mend, or crop them off with --rows and --columns.",
        rows=rows,
        columns=columns,
        mend=Mend("They are left out of the fit, and their neighbours stand in.", dead_pixels),
    )
