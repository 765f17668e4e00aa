"""A view between two that lie far apart. Their plain mix shows each edge twice, where it was and where it will be.

So each edge is looked for in both views, and drawn part of the way along.
"""

from math import ceil

import numpy as np

MOST_BINS = 128
FEWEST_BINS = 24
WIDEST_GAP = 45  # degrees. Across more, edges cannot be told apart.
FASTEST = 0.8  # of the speed of a point at the rim of the view
MOST_MOVES = 33
WINDOW = 4.0  # bins, over which edges are compared
SOFTNESS = 0.15  # moves whose misfits differ by less count about alike
TINY = 1e-30


def in_between(before: np.ndarray, after: np.ndarray, share: float, gap_deg: float) -> np.ndarray:
    """Both are (row, column), and `gap_deg` apart. `share` is how far the wanted view lies towards the second."""
    from scipy.ndimage import gaussian_filter1d

    mix = (1 - share) * before + share * after
    columns = before.shape[1]
    width = ceil(columns / MOST_BINS)
    bins = columns // width
    reach = FASTEST * np.radians(gap_deg) * bins / 2
    if bins < FEWEST_BINS or reach < 2 or gap_deg > WIDEST_GAP:
        return mix

    coarse = [view[:, : bins * width].reshape(-1, bins, width).mean(axis=2) for view in (before, after)]
    first, second = (np.diff(view, axis=1, prepend=view[:, :1]) for view in coarse)
    moves = np.linspace(-reach, reach, min(MOST_MOVES, 2 * ceil(2 * reach) + 1))
    edges = _moved_edges(first, second, share, moves)
    change = np.cumsum(edges - (1 - share) * first - share * second, axis=1)
    change -= gaussian_filter1d(change, max(1, reach / 3), mode="nearest")  # what is broad, the mix has right
    return mix + _at(change, (np.arange(columns) + 0.5) / width - 0.5)


def _moved_edges(first: np.ndarray, second: np.ndarray, share: float, moves: np.ndarray) -> np.ndarray:
    """The mean over all moves, each weighted by how well it takes the first view's edges to the second's."""
    from scipy.ndimage import gaussian_filter1d

    places = np.arange(first.shape[1])
    came_from = _at(first, places - share * moves[:, None])  # (row, move, bin)
    goes_to = _at(second, places + (1 - share) * moves[:, None])
    one, other = gaussian_filter1d(np.array([came_from, goes_to]), 0.7)
    mismatch, energy = gaussian_filter1d(np.array([(one - other) ** 2, one**2 + other**2]), WINDOW)
    usual = energy.mean(axis=(1, 2), keepdims=True) + TINY
    # Two even stretches match too, but two edges that match say more.
    misfit = mismatch / (energy + 0.1 * usual) - 0.3 * energy / (energy + usual)
    weights = np.exp(-misfit / SOFTNESS)
    return np.sum(weights * ((1 - share) * came_from + share * goes_to), axis=1) / weights.sum(axis=1)


def _at(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    places = places.clip(0, rows.shape[1] - 1)
    left = np.minimum(places.astype(int), rows.shape[1] - 2)
    share = (places - left).astype(rows.dtype)
    return (1 - share) * rows[:, left] + share * rows[:, left + 1]
