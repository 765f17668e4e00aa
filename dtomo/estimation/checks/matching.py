"""How well one view matches another, or its mirror image, at the best shift and whatever their levels."""

from typing import NamedTuple

import numpy as np

from dtomo.estimation.statistics import in_bins

COLUMNS = 128
FINE_STEPS = 4  # of the shift, in a column
LEAST_OVERLAP = 0.6  # of the columns


class ViewMatch(NamedTuple):
    misfit: float  # the root mean square of what differs
    offset: float  # of the second view, above the first


def best_match(
    first: np.ndarray, second: np.ndarray, *, is_mirrored: bool = False, least_overlap: float = LEAST_OVERLAP
) -> ViewMatch:
    """The best match of two views of (band, column). Each band has its own shift, since there may be a roll."""
    from scipy.ndimage import gaussian_filter1d

    if is_mirrored:
        second = second[:, ::-1]
    pair = in_bins(np.array([first, second]), COLUMNS)
    # So that a shift by part of a column loses nothing.
    pair = gaussian_filter1d(np.repeat(pair, FINE_STEPS, axis=2), FINE_STEPS, axis=2, mode="nearest")
    columns = pair.shape[2]
    reach = int((1 - least_overlap) * columns)
    padded = np.pad(pair[1], ((0, 0), (reach, reach)), constant_values=np.nan)
    shifted = np.lib.stride_tricks.sliding_window_view(padded, columns, axis=1)
    differences = shifted[..., ::FINE_STEPS] - pair[0, :, None, ::FINE_STEPS]
    variances = np.nanvar(differences, axis=2)
    best = differences[np.arange(len(first)), variances.argmin(axis=1)]
    return ViewMatch(float(np.sqrt(variances.min(axis=1).mean())), float(np.nanmean(best)))
