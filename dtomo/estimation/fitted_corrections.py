"""The corrections that are asked for by a flag, and whose numbers come from the scan itself."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.errors import DtomoError
from dtomo.estimation.alignment.search import aligned
from dtomo.estimation.axis_search import rough_axis
from dtomo.estimation.file_subscan import FileSubscan, affordable_views, subscan_for_checks
from dtomo.estimation.hardening import LARGEST_ERROR, find_hardening
from dtomo.estimation.refining import refined
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.corrections.broad_stripes import Rotation
from dtomo.scans.corrections.hardening import Hardening
from dtomo.scans.corrections.stripes import Stripes
from dtomo.scans.scan import Scan

Answer = TypeVar("Answer")


def with_fitted_corrections(scan: Scan, options: ScanOptions, executor: Executor) -> Scan:
    polynomial = options["beam_hardening"]
    if isinstance(polynomial, tuple):
        scan = scan.with_corrections(Hardening(polynomial))
        scan.notes.append(f"Beam hardening: each line integral p becomes {Hardening(polynomial)}.")
    if isinstance(options["adjust"], Mapping):
        scan = scan.adjusted(options["adjust"])
    if options["refine"]:
        scan = refined(scan, executor)
    if options["align"]:
        scan = aligned(scan, executor)
    if polynomial == "auto":
        scan = _with_found_polynomial(scan, executor)
    if scan.correction(Stripes) and scan.geometry.angles_deg is not None:
        axis = _of_a_subscan(rough_axis, scan, executor)
        scan = scan.with_corrections(Stripes(Rotation(axis, scan.geometry.angles_deg)))
    return scan


def _of_a_subscan(function: Callable[[FileSubscan], Answer], scan: Scan, executor: Executor) -> Answer:
    (answer,) = executor.fetch(
        [lazy(function, subscan_for_checks(scan, affordable_views(scan), small_columns=None), name="fit")]
    )
    return answer


def _with_found_polynomial(scan: Scan, executor: Executor) -> Scan:
    hardening = _of_a_subscan(find_hardening, scan, executor)
    remedy = "Give its coefficients instead, such as --beam-hardening 1,0.1, and raise the last until the cupping goes."
    if hardening is None:
        raise DtomoError(
            "The beam hardening is found by comparing the views' masses. That needs a circular scan of a dozen views "
            f"or more over at least 60°, with air at both sides, which {scan.name} is not. {remedy}"
        )
    if hardening.error > LARGEST_ERROR:
        raise DtomoError(
            f"The views of {scan.name} do not tell its beam hardening: the object looks too much alike from all "
            f"sides, for this noise. {remedy}"
        )
    if hardening.stretch <= 0:
        scan.notes.append("Beam hardening: the views' masses show none, so the line integrals stay as they are.")
        return scan.with_corrections(Hardening((1.0,)))
    scan.notes.append(
        f"Beam hardening: each line integral p becomes {Hardening(hardening.coefficients)}, with which all views "
        f"have the same mass. The longest path grows by {hardening.stretch:.0%} ± {hardening.error:.0%}."
    )
    return scan.with_corrections(Hardening(hardening.coefficients))
