"""The corrections that are asked for by a flag, and whose numbers come from the scan itself."""

from dataclasses import replace

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.alignment_search import find_alignment
from dtomo.scans.scan import Scan


def with_fitted_corrections(scan: Scan, options: ScanOptions, executor: Executor) -> Scan:
    if isinstance(options["beam_hardening"], tuple):
        scan = replace(scan, beam_hardening=options["beam_hardening"])
    if options["align"]:
        # The alignment is found on whole frames, before they are filtered, cropped or binned.
        _, height, width = scan.frames.shape
        whole = replace(scan, rows=range(height), columns=range(width), binning=(1, 1), paganin_pixels=0.0)
        alignment = find_alignment(replace(whole, lean_deg=0.0), executor)
        largest = abs(alignment.shifts).max()
        lean = np.degrees(alignment.rotation)
        scan.notes.append(f"Aligned by cross-correlation: shifts of up to {largest:.1f} px, and a lean of {lean:.1f}°.")
        scan = replace(scan, alignment=alignment, lean_deg=0.0)
    return scan
