"""Paganin's phase retrieval, for an object of one material. It needs whole frames."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np

from dtomo.scans.corrections.correction import Block, Correction, widened

KEV_METERS = 1.23984198e-9  # a photon's energy times its wavelength
FADED_AFTER = 6  # times its length, in each of which the filter falls by a factor of e


@dataclass(frozen=True)
class Paganin(Correction):
    length: float  # of the filter, in pixels
    is_cut_off: bool = False  # where it has faded, which will do for a preview of a few rows

    fingerprint_if_absent = {"paganin_pixels": 0.0}

    def apply(self, block: Block) -> None:
        retrieve_phase(block.values, self.length)

    def reach(self, rows: slice, height: int) -> slice:
        if self.is_cut_off:
            return widened(rows, ceil(FADED_AFTER * (self.length + 1)), height)
        return slice(0, height)

    def fingerprint(self) -> Mapping[str, object]:
        return {"paganin_pixels": self.length}


def filter_length(delta_over_beta: float, energy_kev: float, distance: float, magnification: float) -> float:
    """The root of wavelength · distance · (δ/β) / 4π. It is in meters at the object, as `distance` is in meters."""
    wavelength = KEV_METERS / energy_kev
    # A cone's fringes are those of a parallel beam at a distance that is shorter by the magnification.
    return float(np.sqrt(wavelength * distance / magnification * delta_over_beta / (4 * np.pi)))


def retrieve_phase(transmission: np.ndarray, length: float) -> None:
    """Filter each frame, in place, by 1 / (1 + (2π · length · f)²), with `length` in pixels."""
    from scipy import fft

    _, rows, columns = transmission.shape
    above, below = _padding(rows, length)
    left, right = _padding(columns, length)
    padded_shape = (above + rows + below, left + columns + right)
    frequency_squared = fft.fftfreq(padded_shape[0])[:, None] ** 2 + fft.rfftfreq(padded_shape[1]) ** 2
    response = (1 / (1 + (2 * np.pi * length) ** 2 * frequency_squared)).astype(np.float32)
    for frame in transmission:
        spectrum = fft.rfft2(np.pad(frame, ((above, below), (left, right)), "edge"))
        smooth = fft.irfft2(spectrum * response, padded_shape)
        # Ringing and rounding must not take a value to zero, where it would have no logarithm.
        frame[:] = np.maximum(smooth[above : above + rows, left : left + columns], frame.min())


def _padding(side: int, length: float) -> tuple[int, int]:
    """The padding before and after: enough that the filter does not wrap, and up to a size that transforms quickly."""
    from scipy import fft

    margin = min(side, int(8 * length) + 8) if side > 1 else 0
    total = fft.next_fast_len(side + 2 * margin, real=True)
    return margin, total - side - margin
