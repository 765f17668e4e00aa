"""A quick guess of the axis, for those who need one before a run has searched for it."""

from math import ceil

import numpy as np

from dtomo.geometry import CircularGeometry
from dtomo.scans.axis import find_axis
from dtomo.scans.checks.scan_sample import Sample

MOST_VIEWS = 240


def rough_axis(sample: Sample) -> float:
    """A column of the sinogram. A cone's rays are taken for parallel ones."""
    geometry = sample.geometry
    middle = (sample.values.shape[2] - 1) / 2
    if not isinstance(geometry, CircularGeometry):
        return middle
    if geometry.center_given and not sample.scan.center_is_stated:
        return float(np.mean(geometry.center))
    order = np.argsort(geometry.angles_deg, kind="stable")
    stride = ceil(len(order) / MOST_VIEWS)
    views = np.append(order[:-1:stride], order[-1])
    axis = find_axis(sample.coarse[views].mean(axis=1, keepdims=True), geometry.angles_deg[views])
    if axis is None:
        return float(np.mean(geometry.center))
    return (axis.column + 0.5) * sample.coarseness - 0.5
