"""A beam that is not as bright as in the flats, or that drifts or flickers. It adds one number to all of a view."""

from collections.abc import Iterator

import numpy as np

from dtomo.geometry import CircularGeometry
from dtomo.scans.checks.air import Air, air_in
from dtomo.scans.checks.finding import Finding, Mend
from dtomo.scans.checks.level_without_air import drift_of, flicker_of
from dtomo.scans.checks.measures import height_of, rms
from dtomo.scans.checks.scan_sample import Sample

FEWEST_VIEWS = 5
FEWEST_COLUMNS = 16
# As shares of the object's height. Less does no harm that shows.
LEAST_OFFSET = 0.03
LEAST_CHANGE = 0.012
LEAST_LEVEL = 0.004  # as a line integral, whatever the object
SIGMAS = 3


def check_what_is_stated(sample: Sample) -> Iterator[Finding]:
    """Exposure times and a monitor. They are believed unless the air in the views contradicts them."""
    scan = sample.scan
    if scan.signal != "counts" or not scan.stated_beam:
        return
    seen = sample.coarse.mean(axis=(1, 2))
    air = air_in(sample.coarse)
    if air is not None:
        seen = air.levels

    def misfit(levels: np.ndarray) -> float:
        left = seen - levels[sample.views]
        if air is None or not scan.flats:  # then only the changes can be compared
            left = left - left.mean()
        return rms(left)

    best = min(scan.stated_beam, key=lambda stated: misfit(-np.log(stated.ratios)))
    levels = -np.log(best.ratios)
    if not scan.flats:  # the open beam was read off the views themselves
        levels -= np.median(levels)
    if rms(levels) < LEAST_LEVEL or misfit(levels) > 1.05 * misfit(0 * levels) + 1e-6:
        return
    yield _finding(sample, levels, f"The file's {best.source} say that {_described(levels)}.", "those")


def check(sample: Sample) -> Iterator[Finding]:
    values = sample.coarse
    height = height_of(values)
    if len(values) < FEWEST_VIEWS or values.shape[2] < FEWEST_COLUMNS or not height:
        return
    angles = None
    if isinstance(sample.geometry, CircularGeometry):
        angles = sample.geometry.angles_deg

    air = air_in(values)
    if air is not None and _is_felt_all_across(air, values) and not _is_a_slab(air, angles):
        source = "the air at the sides"
        offset = float(air.levels.mean())
        changes = air.levels - offset
        if rms(changes) < SIGMAS * air.noise:
            changes = 0 * changes
        if (
            offset > 0 and air.slope > 0.15 * offset
        ):  # it is the flank of a rod, or the wall of a tube, wider than the view
            offset = 0.0
    else:
        source = "the views' mass"
        changes = flicker_of(values, angles)
        changes += drift_of(values - changes[:, None, None], sample.geometry)
        offset = _brighter_than_air(values, changes)

    least_level = LEAST_LEVEL * (sample.scan.signal != "line-integrals")
    changes_matter = rms(changes) > max(LEAST_CHANGE * height, least_level)
    least_offset = LEAST_OFFSET * height
    if sample.scan.signal == "counts" and not sample.scan.flats:  # the open beam was itself read off the sides
        least_offset *= 1.5
    if not changes_matter and abs(offset) < max(least_offset, least_level):
        return
    if sample.scan.signal == "line-integrals" and source != "the air at the sides" and not changes_matter:
        return
    levels = np.interp(np.arange(sample.scan.shape[0]), sample.views, offset + changes)
    if sample.scan.signal == "line-integrals":
        text = f"The background is not zero: {source} puts it at {levels.min():.3g} to {levels.max():.3g}."
    else:
        text = f"By {source}, {_described(levels)}."
    yield _finding(sample, levels, text, "that")


def _is_felt_all_across(air: Air, values: np.ndarray) -> bool:
    """The beam moves the mean of a view as much as its sides. What passes the sides by itself does not."""
    changes = air.levels - air.levels.mean()
    if rms(changes) < max(SIGMAS * air.noise, LEAST_CHANGE * height_of(values)):
        return True
    return bool(values.mean(axis=(1, 2)) @ changes > 0.5 * changes @ changes)


def _is_a_slab(air: Air, angles_deg: np.ndarray | None) -> bool:
    """An even slab, as under a tilt series, is as level as air. But it thickens as one over the tilt's cosine."""
    if angles_deg is None or np.ptp(angles_deg) >= 175 or not np.ptp(air.levels):
        return False
    middle = (angles_deg.min() + angles_deg.max()) / 2
    room = 89 - np.ptp(angles_deg) / 2
    for face_on in middle + np.linspace(-1, 1, 21) * min(room, 30):
        thickness = 1 / np.cos(np.radians(angles_deg - face_on))
        # Flicker on top of it should not hide it.
        if np.corrcoef(thickness, air.levels)[0, 1] > max(0.4, 3 / np.sqrt(len(thickness) + 3)):
            is_a_bowl = np.corrcoef(angles_deg, air.levels)[0, 1] ** 2 < 0.95
            if is_a_bowl:
                return True
    return False


def _brighter_than_air(values: np.ndarray, changes: np.ndarray) -> float:
    """No object lets through more than the whole beam. If the views do, the level is off by at least that much."""
    profile = values.mean(axis=0) - changes.mean()
    return min(0.0, float(np.percentile(profile, 3)))


def _described(levels: np.ndarray) -> str:
    beam = np.exp(-levels.clip(-50, 50))
    if np.ptp(levels) < 0.02:
        return f"the beam's intensity is {beam.mean():.3g} times the open beam's, as with another exposure"
    verb = "drifts"
    if np.std(np.diff(levels)) > 0.7 * np.std(levels):
        verb = "flickers"
    return f"the beam's intensity {verb} between {beam.min():.3g} and {beam.max():.3g} times the open beam's"


def _finding(sample: Sample, levels: np.ndarray, text: str, by: str) -> Finding:
    """`levels` has one for each of the scan's views."""
    evened = sample.with_values(sample.values - levels[sample.views, None, None].astype(np.float32))
    if sample.scan.beam_levels is not None:
        levels = levels + sample.scan.beam_levels
    return Finding(
        cause="beam-level",
        text=text,
        remedy="--mend evens the views out.",
        mend=Mend(f"Each view is evened out by {by}.", {"beam_levels": levels.astype(np.float32)}, evened),
        is_by_view=bool(np.ptp(levels) > 0) and by == "that",
    )
