"""Jitter, from neighbouring views at their full size. It may be too fine for the test of the misfit to see."""

from collections.abc import Iterator
from math import prod

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.jitter import jitter_among_neighbours
from dtomo.estimation.subscan import coarse_frames
from dtomo.geometry import CircularGeometry
from dtomo.scans.corrections.alignment import Alignment

LEAST_JITTER = 0.25  # pixels
FEWEST_ROWS = 12  # for a movement along the axis to show
FRAMES = 16, 48  # fewest and most that are read for it
PIXELS = 1 << 24


def check(subscan: FileSubscan) -> Iterator[Finding]:
    geometry = subscan.geometry.circular
    if geometry is None or geometry.shifts is not None or subscan.scan.correction(Alignment):
        return
    if text := _sideways(subscan, geometry) or _along_the_axis(subscan, geometry):
        yield Finding(cause="jitter", text=text, remedy="Give --align to undo that.", ends_the_checks=True)


def _sideways(subscan: FileSubscan, geometry: CircularGeometry) -> str | None:
    jitter = jitter_among_neighbours(subscan.coarse, geometry.angles_deg) * subscan.coarseness
    if jitter < LEAST_JITTER:
        return None
    return f"The stage has jitter: the views shift sideways at random, by about {jitter:.1f} pixels."


def _along_the_axis(subscan: FileSubscan, geometry: CircularGeometry) -> str | None:
    scan = subscan.scan
    if scan.shape[1] < FEWEST_ROWS:
        return None
    count = int(np.clip(PIXELS // prod(scan.frames.shape[1:]), *FRAMES))
    neighbours = np.argsort(geometry.angles_deg, kind="stable")[:count]
    frames = coarse_frames(scan, subscan.views[neighbours])
    row_height = frames.rows[1] - frames.rows[0]
    jitter = jitter_among_neighbours(frames.values, geometry.angles_deg[neighbours], along_the_axis=True) * row_height
    if jitter < LEAST_JITTER:
        return None
    return f"The stage has jitter: the views shift along the axis at random, by about {jitter:.1f} pixels."
