"""`--refine`: the geometry that the data ask for."""

from dataclasses import replace

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.estimation.file_subscan import FileSubscan, affordable_views, subscan_for_checks
from dtomo.estimation.misfit.fitting import LEAST_SHARE, explained, tried
from dtomo.estimation.misfit.search import diagnosed
from dtomo.estimation.misfit.suspects import AXIS
from dtomo.geometry.adjusting import PARAMETERS, can_stay_circular, only, rounded
from dtomo.scans.scan import Scan

COLUMNS = 48  # of the copy. A check must be quick, and this may take a minute.
LEAST_CHANGE = 0.05  # pixels. Less is not worth a slower geometry, or frames that are resampled.


def refined(scan: Scan, executor: Executor) -> Scan:
    """The scan with the changes to its geometry that explain its misfit, and a notice that names them."""
    subscan = subscan_for_checks(scan, affordable_views(scan), small_columns=COLUMNS)
    (found,) = executor.fetch([lazy(_what_fits, subscan, name="refine")])
    if found is None:
        scan.notes.append("Warning: --refine has changed nothing, since the scan has too few views or columns to tell.")
        return scan
    by, is_reversed, share = found
    if not by:
        scan.notes.append("Refined: no change to the geometry fits the data better, so it stays as it is.")
        return scan
    flags = scan.flag_to_adjust(by)
    if not scan.direction_is_known:
        flags += f" --direction {'reversed' if is_reversed else 'as-given'}"
        scan = replace(scan, direction_is_known=True)
    if is_reversed:
        scan = replace(scan, file_geometry=scan.file_geometry.reversed())
    scan.notes.append(f"Refined: the geometry is changed as by {flags}, which removes {share:.0%} of the misfit.")
    return scan.adjusted(by)


def _what_fits(subscan: FileSubscan) -> tuple[dict[str, float], bool, float] | None:
    """The changes that the data show, whether those are for the other direction, and the share that they remove."""
    scan = subscan.scan
    if subscan.small is None or not subscan.small.can_tell:
        return None
    diagnosis = diagnosed(
        subscan.likeliest_small,
        axis_is_known=False,
        direction_is_known=scan.direction_is_known,
        is_a_check=False,
    )
    fit = diagnosis.fit
    if fit.explanations:  # once more, with derivatives that are taken nearer to the truth
        fit = explained(fit, [AXIS], LEAST_SHARE / 2)
    suspects = [
        each.suspect
        for each in fit.explanations
        if (each.is_shown or diagnosis.is_certain) and each.pixels > LEAST_CHANGE and not each.suspect.field
        if each.suspect.parameters[0] in PARAMETERS
    ]
    wanted = {name for suspect in suspects for name in suspect.parameters}
    by = only(fit.values, wanted)
    if not can_stay_circular(scan.file_geometry, wanted):  # so that no run need search for the axis
        by["center"] = fit.values["center"] * (bool(wanted) or abs(fit.values["center"]) > LEAST_CHANGE)
    before = diagnosis.as_stated if scan.file_geometry.circular else tried(subscan.small, {}, moves_the_axis=False)
    return rounded(by), diagnosis.is_reversed, max(0.0, 1 - fit.misfit / before.misfit)
