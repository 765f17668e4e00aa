"""Counts that pile up at the most that the detector can read."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import thinned, white_noise_in
from dtomo.scans.corrections.blanks import named
from dtomo.white_noise import differences, noise_level

LEAST_SHARE = 0.01  # of the pixels
GRAVE_SHARE = 0.05
FEWEST_VALUES = 500  # to tell noise by
FEWEST_VIEWS = 20
UNEVEN_MASS = 0.06  # its standard deviation over the views, as a share of its mean
PILE = 5  # times as many pixels at the top as at any of the values just below it
# Those of converters of 8 to 16 bits, also where they fill the upper bits of 16.
CEILINGS = {2**bits - 1 for bits in (8, 10, 12, 14, 15, 16)} | {2**16 - 2**spare for spare in (1, 2, 4, 6)}


def check(subscan: FileSubscan) -> Iterator[Finding]:
    if subscan.scan.signal != "counts":
        return
    raw = np.where(subscan.is_dead, np.nan, thinned(subscan.raw))
    flats = np.full((1, 1), np.nan)
    if subscan.flats is not None:
        flats = np.where(subscan.is_dead, np.nan, subscan.flats)
    if not np.isfinite(raw).any():
        return

    top = float(np.nanmax(raw))
    flat_top = float(np.nan_to_num(flats).max())
    share = np.mean(raw == top)
    is_clipped = share > LEAST_SHARE and _is_a_ceiling(top, raw, is_parallel=not subscan.geometry.is_cone)
    if is_clipped:
        flat_top = top
    flat_share = np.mean(flats == flat_top)
    flats_are_clipped = flat_share > LEAST_SHARE and (is_clipped or flat_top in CEILINGS)
    if not is_clipped and not flats_are_clipped:
        return

    parts = []
    if flats_are_clipped:
        parts.append(f"{flat_share:.0%} of the flats' pixels")
    views = []
    if is_clipped:
        views = subscan.views[np.mean(subscan.raw == top, axis=(1, 2)) > LEAST_SHARE].tolist()
        parts.append(f"{share:.0%} of the projections' pixels")
        if 0 < len(views) < len(subscan.views):
            parts[-1] += f", in {named('view', views)},"
        else:
            views = []
    yield Finding(
        cause="saturation",
        text=f"The detector is saturated: {' and '.join(parts)} are stuck at {flat_top:g}. The volume reads low.",
        remedy="Nothing recovers those values. Scan again with a shorter exposure.",
        views=views,
        ends_the_checks=bool(max(share * is_clipped, flat_share * flats_are_clipped) > GRAVE_SHARE),
    )


def _is_a_ceiling(top: float, raw: np.ndarray, *, is_parallel: bool) -> bool:
    """Whether `top` is the detector's limit. Air without noise has one value too, and a low dose has few."""
    below = raw[raw < top]
    if not len(below):
        return top in CEILINGS
    _, counts = np.unique(below, return_counts=True)
    if np.count_nonzero(raw == top) < PILE * counts[-3:].max():
        return False
    if top in CEILINGS or (is_parallel and _loses_mass(top, raw)):
        return True
    # The noise of photons is as rough from view to view as along a row, and goes with the root of the counts.
    unclipped = np.where(raw < top, raw, np.nan)
    noise = white_noise_in(unclipped.T)
    along_rows = differences(unclipped, {0: 1, 2: 4})
    along_rows = along_rows[np.isfinite(along_rows)]
    if len(raw) < FEWEST_VIEWS or len(along_rows) < FEWEST_VALUES or noise_level(along_rows) < 0.4 * noise:
        return False
    return bool(0.3 < noise / np.sqrt(abs(top)) < 3)


def _loses_mass(top: float, raw: np.ndarray) -> bool:
    """Whether the views' masses differ, which they would not in parallel beam if the top value were air."""
    if top <= 0 or not (raw[..., [0, -1]] == top).all():
        return False
    mass = np.nansum(-np.log((raw / top).clip(1e-4)), axis=(1, 2))
    return bool(mass.std() > UNEVEN_MASS * mass.mean())
