"""The part of a sinogram that stands still: its stripes, and whatever is round and on the axis."""

import numpy as np

USUAL_SPREAD = 4  # median deviations, within which a step counts fully


def standing_profile(sinogram: np.ndarray) -> np.ndarray:
    """A moving edge is in few views at any one column. So the usual steps between columns are added up.

    They are means without their outliers. Medians would each bring noise of their own, which would become rings.
    """
    steps = np.diff(sinogram, axis=1, prepend=sinogram[:, :1])
    usual = np.median(steps, axis=0)
    steps -= usual
    spread = np.median(abs(steps), axis=0)
    limit = USUAL_SPREAD * np.minimum(spread, 2 * np.median(spread))
    np.clip(steps, -limit, limit, out=steps)
    return np.cumsum(usual + steps.mean(axis=0, dtype=np.float64))
