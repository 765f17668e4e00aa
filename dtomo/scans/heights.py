"""A tall sample's scans at several heights, in one file."""

import numpy as np

ANOTHER_HEIGHT = 0.05  # of the rows. The steps of a time series lie nearer, and stay in register.
FEWEST_VIEWS = 8  # at one height
STEADY = 0.5  # rows, by which a stage that stands still may read differently


def heights_among(rise: np.ndarray, rows: int) -> list[range]:
    """The stretches of views that each stand at a height of their own. None, unless the `rise` in rows is so made."""
    starts = [0, *(np.flatnonzero(abs(np.diff(rise)) > max(STEADY, ANOTHER_HEIGHT * rows)) + 1).tolist()]
    heights = [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(rise)], strict=True)]
    are_steady = all(len(views) >= FEWEST_VIEWS and np.ptp(rise[views]) < STEADY for views in heights)
    return heights if len(heights) > 1 and are_steady else []
