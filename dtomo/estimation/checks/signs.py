"""Settings whose sign no maker documents. Each is tried both ways."""

from collections.abc import Iterator
from dataclasses import replace

from dtomo.estimation.axis_search import CLEARLY_BETTER
from dtomo.estimation.checks.finding import Finding, Mend
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.misfit.guesses import about_its_axis
from dtomo.estimation.misfit.model import Model
from dtomo.estimation.misfit.proof import with_another_geometry
from dtomo.estimation.misfit.small_scan import SmallScan
from dtomo.geometry.adjusting import Adjustment, adjusted, as_text
from dtomo.geometry.coverage import has_a_wedge
from dtomo.scans.scan import Scan

LEAST_CHANGE = 0.5  # pixels or degrees


def check(subscan: FileSubscan) -> Iterator[Finding]:
    scan = subscan.scan
    small = subscan.small
    if small is None or not small.can_tell:
        return
    for origin, change in scan.other_signs.items():
        if not _matters(change, scan):
            continue
        turned = replace(small, stated=adjusted(small.stated, change))
        as_read, other = (_best_model(each, scan, change) for each in (small, turned))
        if (ratio := with_another_geometry(as_read, other.geometry)) < CLEARLY_BETTER:
            small = turned
            yield Finding(
                cause="header-sign",
                text=f"With the other sign for {origin}, unseen views have {ratio:.2g} times the misfit.",
                remedy="Give that sign." if origin.startswith("--") else f"Give --adjust {as_text(change)}.",
                mend=Mend("That sign is taken.", signs=[origin], subscan=replace(subscan, small=small)),
            )


def _matters(change: Adjustment, scan: Scan) -> bool:
    """A stated axis is used only where a run cannot find it."""
    circular = scan.geometry.circular
    if "center" in change and (scan.circle or (circular and not (scan.center_is_stated and has_a_wedge(circular)))):
        return False
    return max(map(abs, change.values())) > LEAST_CHANGE


def _best_model(small: SmallScan, scan: Scan, change: Adjustment) -> Model:
    """With whatever else is open at its best, so that the sign does not stand in for that."""
    axis_is_known = "center" in change or (scan.center_is_given and scan.geometry.circular is not None)
    directions = [small] if scan.direction_is_known else [small, small.reversed()]
    fits = [about_its_axis(each, axis_is_known=axis_is_known) for each in directions]
    return min(fits, key=lambda fit: fit.misfit).model
