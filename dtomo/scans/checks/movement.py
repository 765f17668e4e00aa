"""A stage that has moved between the views."""

from collections.abc import Iterator
from math import prod

import numpy as np

from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.scans.checks.finding import Finding
from dtomo.scans.checks.scan_sample import Sample
from dtomo.scans.coarse_frames import coarse_frames
from dtomo.scans.jitter import jitter_among_neighbours, straying_of_the_mass

LEAST_JITTER = 0.25  # pixels
LEAST_STRAYING = 0.4
FEWEST_ROWS = 12  # for a movement along the axis to show
FRAMES = 16, 48  # fewest and most that are read for it
PIXELS = 1 << 24


def check(sample: Sample) -> Iterator[Finding]:
    geometry = sample.geometry
    if not isinstance(geometry, CircularGeometry) or geometry.shifts is not None or sample.scan.alignment is not None:
        return
    if text := _sideways(sample, geometry) or _along_the_axis(sample, geometry):
        yield Finding(cause="jitter", text=text, remedy="Give --align to undo that.", ends_the_checks=True)


def _sideways(sample: Sample, geometry: CircularGeometry) -> str | None:
    jitter = jitter_among_neighbours(sample.coarse, geometry.angles_deg) * sample.coarseness
    values = sample.coarse
    if isinstance(geometry, ConeBeam):
        values = values[:, [np.argmin(abs(sample.rows - geometry.center_row))]]
    straying = straying_of_the_mass(values, geometry.angles_deg, is_fan=geometry.is_cone) * sample.coarseness
    if jitter >= LEAST_JITTER:
        return f"The stage has jitter: the views shift sideways at random, by about {max(jitter, straying):.1f} pixels."
    if straying >= LEAST_STRAYING * np.sqrt(sample.coarseness):
        return (
            f"The stage or the object has moved, by jitter or by drift: the views lie about {straying:.1f} pixels "
            "from where a steady turn through these angles would put them."
        )
    return None


def _along_the_axis(sample: Sample, geometry: CircularGeometry) -> str | None:
    scan = sample.scan
    if scan.shape[1] < FEWEST_ROWS:
        return None
    count = int(np.clip(PIXELS // prod(scan.frames.shape[1:]), *FRAMES))
    neighbours = np.argsort(geometry.angles_deg, kind="stable")[:count]
    frames, lattice = coarse_frames(scan, sample.views[neighbours])
    row_height, _ = lattice.spacing
    jitter = jitter_among_neighbours(frames, geometry.angles_deg[neighbours], along_the_axis=True) * row_height
    if jitter < LEAST_JITTER:
        return None
    return f"The stage has jitter: the views shift along the axis at random, by about {jitter:.1f} pixels."
