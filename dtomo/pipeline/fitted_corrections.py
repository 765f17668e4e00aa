"""The corrections that are asked for by a flag, and whose numbers come from the scan itself."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.errors import DtomoError
from dtomo.options.scan_options import ScanOptions
from dtomo.pipeline.aligning import aligned
from dtomo.scans.checks.cupping import hardening_in
from dtomo.scans.checks.rough_axis import rough_axis
from dtomo.scans.checks.scan_sample import Sample, affordable_views, sample_of_scan
from dtomo.scans.corrections.hardening import written_out
from dtomo.scans.scan import Scan

Answer = TypeVar("Answer")

LARGEST_ERROR = 0.15  # of the longest path, for a polynomial that is found


def with_fitted_corrections(scan: Scan, options: ScanOptions, executor: Executor) -> Scan:
    polynomial = options["beam_hardening"]
    if isinstance(polynomial, tuple):
        scan = replace(scan, beam_hardening=polynomial)
        scan.notes.append(f"Beam hardening: each line integral p becomes {written_out(polynomial)}.")
    if options["align"]:
        scan = aligned(scan, executor)
    if polynomial == "auto":
        scan = _with_found_polynomial(scan, executor)
    if scan.remove_rings:
        scan = replace(scan, ring_axis=_of_a_sample(rough_axis, scan, executor))
    return scan


def _of_a_sample(function: Callable[[Sample], Answer], scan: Scan, executor: Executor) -> Answer:
    (answer,) = executor.fetch([lazy(function, sample_of_scan(scan, affordable_views(scan)), name="fit")])
    return answer


def _with_found_polynomial(scan: Scan, executor: Executor) -> Scan:
    hardening = _of_a_sample(hardening_in, scan, executor)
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
        return replace(scan, beam_hardening=(1.0,))
    scan.notes.append(
        f"Beam hardening: each line integral p becomes {written_out(hardening.coefficients)}, with which all views "
        f"have the same mass. The longest path grows by {hardening.stretch:.0%} ± {hardening.error:.0%}."
    )
    return replace(scan, beam_hardening=hardening.coefficients)
