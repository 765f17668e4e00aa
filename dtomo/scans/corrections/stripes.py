"""Stripes in sinograms, which become rings. Their removal needs all views of a row."""

import numpy as np

from dtomo.scans.corrections.bad_pixels import repair

STRIPE_REACH = 7  # columns to either side; wider stripes stay
NEAR = 3  # the columns to either side that count as the nearest
UNRESTFUL = 2.5  # times its neighbours, for a column to be replaced
LARGE_OFFSET = 5  # times the usual one, from where on an offset may be the object's edge


def remove_stripes(sinograms: np.ndarray, axis: float | None = None) -> np.ndarray:
    """The object moves from column to column and a stripe stays.

    So a stripe is what sets a column apart from its neighbours in most views. A column that still differs after that
    answers wrongly, and is replaced.
    """
    _, rows, columns = sinograms.shape
    reach = max(2, min(STRIPE_REACH, columns // 24))
    result = np.empty_like(sinograms)
    for row in range(rows):
        values = sinograms[:, row] - _offsets(sinograms[:, row], reach)
        answers_wrongly = _unrestful_columns(values, reach)
        repair(values, np.broadcast_to(answers_wrongly, values.shape), otherwise=0.0)
        result[:, row] = values
    return result


def _unrestful_columns(sinogram: np.ndarray, reach: int) -> np.ndarray:
    """Those that stray from their neighbours, over all views, much further than the columns about them do."""
    unrest = np.sqrt((_apart(sinogram, 2) ** 2).mean(axis=0, keepdims=True))
    usual = unrest - _apart(unrest, reach)
    return (unrest > UNRESTFUL * usual) & (usual > 0)


def _offsets(sinogram: np.ndarray, reach: int) -> np.ndarray:
    """How far each column of the part that stands still lies from the straight lines through its neighbours."""
    steps_between_columns = np.diff(sinogram, axis=1, prepend=sinogram[:, :1])
    profile = np.cumsum(np.median(steps_between_columns, axis=0))
    padded = np.pad(profile, 2 * reach, "reflect")
    places = np.arange(len(profile)) + 2 * reach  # of the columns in `padded`
    distances = np.arange(1, reach + 1)[:, None]

    midpoints = (padded[places - distances] + padded[places + distances]) / 2
    from_all_pairs = profile - np.median(midpoints, axis=0)
    from_near_pairs = profile - np.median(midpoints[:NEAR], axis=0)
    between = _smallest(from_all_pairs, from_near_pairs)

    def from_one_side(steps: np.ndarray) -> np.ndarray:
        continued = 2 * padded[places + steps] - padded[places + 2 * steps]
        return profile - np.median(continued, axis=0)

    # A centred object's edge stands still too, but it continues the line of one side, and a stripe does not.
    from_left = from_one_side(-distances[:NEAR])
    from_right = from_one_side(distances[:NEAR])
    is_small = abs(between) < LARGE_OFFSET * np.median(abs(between))
    return np.where(is_small, between, _smallest(from_left, from_right, between))


def _smallest(*estimates: np.ndarray) -> np.ndarray:
    """The one nearest to zero, or zero if they disagree in sign."""
    return np.clip(0, np.minimum.reduce(estimates), np.maximum.reduce(estimates))


def _apart(values: np.ndarray, reach: int) -> np.ndarray:
    """Each value less the median of its neighbours along the row, which follows edges and not stripes."""
    from scipy.ndimage import median_filter

    padded = np.pad(values, ((0, 0), (reach, reach)), "reflect")
    medians = median_filter(padded.ravel(), 2 * reach + 1)  # SciPy is far quicker in 1D
    return values - medians.reshape(padded.shape)[:, reach:-reach]
