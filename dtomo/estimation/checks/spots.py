"""Bright spots that gamma rays or stray photons leave in single views."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import height_of, noise_of
from dtomo.scans.corrections.outliers import Outliers

FEWEST_SPOTS = 5
BRIGHTER = 0.25  # as a line integral: than the beam, and than the views before and after it. No fringe is both.
SIGMAS = 6
LEAST_HARM = 0.3  # of the noise's energy, or of that of a hundredth of the object's height


def check(subscan: FileSubscan) -> Iterator[Finding]:
    from scipy.ndimage import maximum_filter1d

    scan = subscan.scan
    if scan.signal == "line-integrals" or scan.correction(Outliers) or len(subscan.views) < 3:
        return
    beam = (scan.flat_field.open_beam if subscan.flats is None else subscan.flats) - subscan.dark
    light = np.where(subscan.is_dead, np.nan, (subscan.raw - subscan.dark) / beam)
    light = np.log(np.nan_to_num(light, posinf=0).clip(1e-3))
    noise = noise_of(light)
    light -= np.percentile(light, 95, axis=(1, 2), keepdims=True)  # so that a view's bright part is at zero
    about = maximum_filter1d(light, 5, axis=2)
    excess = light[1:-1] - np.maximum(about[:-2], about[2:])
    is_spot = np.minimum(excess, light[1:-1]) > BRIGHTER + SIGMAS * noise / 2
    usual = max(noise, height_of(subscan.coarse) / 100)
    if np.count_nonzero(is_spot) < FEWEST_SPOTS or np.mean((excess * is_spot) ** 2) < LEAST_HARM * usual**2:
        return
    yield Finding(
        cause="spots",
        text=(
            f"The views have bright spots, as from gamma rays, in at least {is_spot.mean():.2%} of their pixels. "
            "Each becomes a streak."
        ),
        remedy="Give --remove-outliers.",
        ends_the_checks=True,
    )
