"""Corrections of plain arrays of (view, row, column), one a file. Each says how far it reaches, so the cut never shows.

`Scan.correct` applies them to a block in this order: flat_field, bad_pixels, outliers, paganin, hardening,
alignment, roll and binning. Those of stripes and blanks need other blocks too, and come later.
"""

from dtomo.scans.corrections.binning import binned
from dtomo.scans.corrections.stripes import remove_stripes

__all__ = ["binned", "remove_stripes"]
