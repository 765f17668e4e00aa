"""The column of the rotation axis, from parallel-beam sinograms of shape (view, row, column).

Half a turn later a view is its own mirror image about the axis. A full turn is matched against its mirror. Half a
turn is joined to its mirror, and the seams must be as smooth as the rest. With less, only the centre of mass tells.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtomo.estimation.air import side_levels
from dtomo.estimation.center.mirror import axis_of_a_full_turn
from dtomo.estimation.center.peaks import Axis, confidence_of, roughness
from dtomo.estimation.center.seam import axis_of_half_a_turn
from dtomo.estimation.jitter import jitter_among_neighbours, straying_of_the_mass
from dtomo.estimation.statistics import harmonics
from dtomo.geometry.coverage import FULL_TURN_DEG, along_the_arc, arc
from dtomo.scans.corrections.stripes import narrow_offsets

MOST_VIEWS = 720  # in each half of a full turn
JITTER_AT_THE_SEAM = 0.15  # the usual error that jitter causes in the axis, as a share of its own size
LARGEST_ERROR = 2  # columns, for the centre of mass to tell anything


class _Swing(NamedTuple):
    """The column about which the centre of mass swings."""

    column: float
    error: float


def has_structure(sinograms: np.ndarray) -> bool:
    """Whether neighbours, along the views or along the columns, are more alike than those of noise could be."""
    values = sinograms - sinograms.mean(axis=2, keepdims=True, dtype=np.float64)
    power = (values**2).sum()
    along_views = (values[1:] * values[:-1]).sum()
    along_columns = (values[..., 1:] * values[..., :-1]).sum()
    by_chance = min(0.5, 0.02 + 5 / np.sqrt(values.size))  # the correlation of noise scatters by 1 / √size
    return bool(max(along_views, along_columns) > power * by_chance)


def find_axis(sinograms: np.ndarray, angles_deg: np.ndarray) -> Axis | None:
    """The axis, or None if the angles and the object leave it open."""
    _, span, step = arc(angles_deg)
    if len(angles_deg) < 3 or sinograms.shape[2] < 8:
        return None
    along_arc = along_the_arc(angles_deg)
    sinograms = sinograms.astype(np.float32)
    if span >= FULL_TURN_DEG:
        return axis_of_a_full_turn(_even_full_turn(sinograms, along_arc, step))

    sinograms -= narrow_offsets(sinograms)
    swing = _swing(sinograms, angles_deg)
    # The seam needs the last view to be nearly opposite the first, and neighbouring views to be alike.
    if span >= 180 - min(1.5 * step, 2.5) and step < 10:
        jitter = jitter_among_neighbours(sinograms, along_arc)
        return _by_seam(_even_half_turn(sinograms, along_arc, step), swing, jitter)
    if swing is None:
        return None
    return Axis(swing.column, confidence_of(1.0, swing.error, sinograms.shape[2]), "the swing of the centre of mass")


def _by_seam(half_turn: np.ndarray, swing: _Swing | None, jitter: float) -> Axis:
    """The axis by the seam, with less confidence if the stage has moved. The seam is then smooth about a wrong axis."""
    axis = axis_of_half_a_turn(half_turn)
    error = 0.0
    if jitter:
        of_even_views, of_odd_views = (axis_of_half_a_turn(half_turn[first::2]).column for first in (0, 1))
        error = max(JITTER_AT_THE_SEAM * jitter, abs(of_even_views - of_odd_views) / 2)
    if swing is not None:  # which all views have a part in
        disagreement = abs(axis.column - swing.column)
        error = max(min(error, np.hypot(disagreement, swing.error)), disagreement - 2 * swing.error)
    even_angles = np.arange(len(half_turn)) * 180 / len(half_turn)
    error = max(error, straying_of_the_mass(half_turn, even_angles))
    return replace(axis, confidence=axis.confidence * confidence_of(1.0, error, half_turn.shape[2]))


def _even_full_turn(sinograms: np.ndarray, angles_deg: np.ndarray, step: float) -> np.ndarray:
    """An even number of views at even steps, so that each has one opposite it."""
    count = max(2, round(360 / step))
    count = min(2 * MOST_VIEWS, count + count % 2)
    order = np.argsort(angles_deg, kind="stable")
    measured = np.append(angles_deg[order], angles_deg[order[0]] + 360)  # the first view closes the circle
    return _interpolated(sinograms, order, measured, np.arange(count) * 360 / count)


def _even_half_turn(sinograms: np.ndarray, angles_deg: np.ndarray, step: float) -> np.ndarray:
    count = max(2, round(180 / step))
    order = np.argsort(angles_deg, kind="stable")
    return _interpolated(sinograms, order, angles_deg[order], angles_deg.min() + np.arange(count) * 180 / count)


def _interpolated(sinograms: np.ndarray, order: np.ndarray, measured: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Views at the `wanted` angles, from the nearest `measured` ones. `order` sorts the views as those are sorted."""
    place = np.interp(wanted, measured, np.arange(len(measured)))
    rank = place.astype(int)
    share = (place % 1)[:, None, None]
    before = order[rank % len(order)]
    after = order[(rank + 1) % len(order)]
    views = sinograms[after]  # worked on in place, since a worker has memory for few copies
    views -= sinograms[before]
    views *= share
    views += sinograms[before]
    return views


def _swing(sinograms: np.ndarray, angles_deg: np.ndarray) -> _Swing | None:
    """The column about which the centre of mass swings as a sine. That holds only while all mass is in view."""
    views, _, columns = sinograms.shape
    values = sinograms.sum(axis=1, dtype=np.float64)
    sides = np.median(side_levels(values[:, None]), axis=0)
    values = values - np.mean(sides)
    values = values * np.sign(values.sum())  # an object may be darker than its surroundings
    mass = values.sum(axis=1)
    runs_off_a_side = max(np.abs(sides)) > 0.15 * values.max()
    loses_mass = mass.min() <= 0.5 * mass.max()
    if runs_off_a_side or loses_mass:
        return None

    centers = values @ np.arange(columns) / mass
    basis = harmonics(angles_deg, 1)
    fit, _, rank, _ = np.linalg.lstsq(basis, centers, rcond=1e-6)
    if rank < 3:
        return None
    column = float(fit[0])
    scatter = np.sqrt(((centers - basis @ fit) ** 2).sum() / max(1, views - 3))
    # Its errors are not independent from view to view, so they count as if there were only a few views.
    dependence = max(1, views / 10)
    error = scatter * np.sqrt(np.linalg.inv(basis.T @ basis)[0, 0] * dependence)  # in columns
    if error > LARGEST_ERROR or not 0 <= column <= columns - 1:
        return None

    # What stands still pulls all views alike, and so leaves no scatter: stripes, and air that is not level.
    levers = np.arange(columns) - column
    by_stripes = roughness(values.mean(axis=0)) * np.linalg.norm(levers)
    by_air = abs(sides[1] - sides[0]) * columns**2 / 24
    # Broad stripes in the air look like mass, but unlike the object they are the same in every view.
    spread = values.std(axis=0)
    sways = spread > 2 * max(spread[0], spread[-1])
    outside = np.clip(abs(levers) - abs(levers[sways]).max(initial=0), 0, columns / 16) / (columns / 16)
    by_broad_stripes = abs(values.mean(axis=0) @ (levers * outside))
    bias = np.linalg.norm([by_stripes, by_air, by_broad_stripes]) / mass.mean()
    return _Swing(column, float(np.hypot(error, bias)))
