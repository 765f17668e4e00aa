"""A stack of sinograms that was taken for one of projections, which nothing but the values can show."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import height_of, in_bins, noise_of, rms

FEWEST_BANDS = 3
FEWEST_ROWS = 16
SAME_MASS = 0.02
CLEARLY = 4  # times


def check(subscan: FileSubscan) -> Iterator[Finding]:
    """Finds a shadow that changes and keeps its mass from row to row, as it should from view to view."""
    values = in_bins(subscan.coarse, 64)
    views, bands, columns = values.shape
    if bands < FEWEST_BANDS or subscan.scan.shape[1] < FEWEST_ROWS or views < 2 or columns < 16:
        return
    mass = values.mean(axis=2)
    usual_mass = mass.mean()
    noise = noise_of(values)
    if usual_mass <= 0:
        return
    mass_by_row = rms(mass - mass.mean(axis=1, keepdims=True))
    mass_by_view = rms(mass - mass.mean(axis=0))
    shadow_by_row = rms(values - values.mean(axis=1, keepdims=True))
    shadow_by_view = rms(values - values.mean(axis=0))

    rows_keep_mass = mass_by_row < SAME_MASS * usual_mass + 2 * noise / np.sqrt(columns)
    rows_turn = shadow_by_row > max(2 * noise, 0.02 * height_of(values), 2 * CLEARLY * mass_by_row)
    # Flicker changes the mass too, but does so at the sides as well.
    sides = values[..., [0, -1]].mean(axis=(1, 2))
    views_change_mass = mass_by_view > max(CLEARLY * mass_by_row, SAME_MASS * usual_mass, CLEARLY * sides.std())
    views_stand_still = shadow_by_view < max(1.3 * noise, shadow_by_row / (2 * CLEARLY))
    if rows_keep_mass and rows_turn and (views_change_mass or views_stand_still):
        yield Finding(
            cause="axis-order",
            text="The frames look like sinograms: the object turns from row to row, and not from view to view.",
            remedy="If the order of the axes is (row, view, column), say --axes row,view,column.",
            ends_the_checks=True,
        )
