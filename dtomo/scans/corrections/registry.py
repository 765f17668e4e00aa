"""Every kind of correction, in the order in which a scan applies them."""

from dtomo.scans.corrections.alignment import Alignment
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.corrections.beam_levels import BeamLevels
from dtomo.scans.corrections.borders import FilledBorders
from dtomo.scans.corrections.correction import Correction
from dtomo.scans.corrections.flat_field import FlatField, Logarithm
from dtomo.scans.corrections.hardening import Hardening
from dtomo.scans.corrections.outliers import Outliers
from dtomo.scans.corrections.paganin import Paganin
from dtomo.scans.corrections.roll import Roll
from dtomo.scans.corrections.stripes import Stripes

CORRECTIONS: list[type[Correction]] = [
    FilledBorders,
    DeadPixels,
    FlatField,
    Outliers,
    Paganin,
    Logarithm,
    BeamLevels,
    Hardening,
    Alignment,
    Roll,
    Stripes,
]
