"""The shifts with which some volume explains all views best.

The usual way is to reconstruct, project, and shift each view towards its projection, over and over. That is slow to
settle, since the volume takes up much of each error. Here volume and shifts are fitted together. A small shift adds a
multiple of a view's slope, so whatever of the misfit looks like that slope is taken out before the volume sees it.
"""

from math import ceil, prod
from typing import NamedTuple

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.estimation.air import is_in_view
from dtomo.estimation.statistics import TINY, harmonics, unexplained
from dtomo.estimation.subscan import Selection, WeightedSinogram, subscan_of
from dtomo.estimation.trial import within_the_source
from dtomo.geometry import CircularGeometry
from dtomo.geometry.coverage import arc
from dtomo.operators import Operator
from dtomo.operators.choosing import make_projector
from dtomo.scans.corrections.resampling import moved_back

COARSEST = 40  # columns, at least, in which the match begins
MOST_ROUNDS = 5  # at each binning
FIRST_ITERATIONS = 24
ITERATIONS = 10  # of each later round
SETTLED = 0.03  # bins
LONGEST_STEP = 2.0  # bins. The slopes tell no more.
BLUR = 1.0  # bins
WIDENING = 1.5  # of the grid, for an object that is wider than the view
FEWEST_ROWS = 6  # for a shift along the axis to show
DAMPING = 0.01  # holds a view still in a direction in which it looks the same
VIEWS_A_COLUMN = 2  # in half a turn, for the volume to be fixed
VIEWS_A_SLOW_WAVE = 12  # at least, in half of its period


class Matched(NamedTuple):
    shifts: np.ndarray  # (view, 2), down and across
    roll: float  # in radians, as far as it is small
    misfit: float  # the mean square of what is left


def matched(frames: np.ndarray, geometry: CircularGeometry, made: np.ndarray, *, roughly: bool) -> Matched:
    """What is left to undo in `frames`, from coarse copies to fine ones. The shifts `made` are undone already."""
    views, rows, columns = frames.shape
    doublings = max(0, int(np.log2(columns / COARSEST)))
    factors = [2**power for power in range(doublings, -1, -1)]
    if roughly:
        factors = factors[:1]
    views_in_half_a_turn = views * 180 / max(arc(geometry.angles_deg).span, 90)
    match = Matched(np.zeros((views, 2)), 0.0, np.inf)
    for factor in factors:
        binning = (min(factor, rows), factor)
        coarse = subscan_of(WeightedSinogram(frames), geometry, Selection.even(np.arange(views), range(rows), binning))
        assert coarse.geometry.circular

        held = harmonics(geometry.angles_deg, 1)[:, 1:]  # which would only move the object
        # Where the views are too few to fix the volume, a deformed one explains any slow shift. Coarser copies tell it.
        if factor < factors[0] and VIEWS_A_COLUMN * coarse.values.shape[2] > views_in_half_a_turn:
            held = harmonics(geometry.angles_deg, ceil(views_in_half_a_turn / VIEWS_A_SLOW_WAVE))
        match = _matched_once(coarse.values, coarse.geometry.circular, match.shifts / binning, made / binning, held)
        match = match._replace(shifts=match.shifts * binning)
    return match


def _matched_once(
    frames: np.ndarray, geometry: CircularGeometry, shifts: np.ndarray, made: np.ndarray, held: np.ndarray
) -> Matched:
    """The match at one binning. `held` is (view, function): the sideways shifts that are not to be made."""
    A = _projector(geometry, is_in_view(frames))
    volume = np.zeros(A.domain.shape, np.float32)
    iterations = FIRST_ITERATIONS  # since what the volume still lacks could pass for a shift
    for _ in range(MOST_ROUNDS):
        aligned = np.array([moved_back(frame, *shift) for frame, shift in zip(frames, shifts, strict=True)])
        misfit = _Misfit(aligned, _is_measured(frames.shape, shifts) & _is_measured(frames.shape, shifts + made))
        volume += _volume_for(A, misfit, aligned - _projected(A, volume), iterations)
        difference = aligned - _projected(A, volume)
        step, roll = misfit.moves(difference)
        step = np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        step[:, 0] -= step[:, 0].mean()
        step[:, 1] = unexplained(step[:, 1], held)
        shifts = shifts + step
        iterations = ITERATIONS
        if np.sqrt(np.mean(step**2)) < SETTLED:
            break
    return Matched(shifts, roll, float(np.sum(misfit.unexplained(difference) ** 2) / misfit.is_measured.sum()))


def _is_measured(shape: tuple[int, ...], shifts: np.ndarray) -> np.ndarray:
    """Whether each pixel of the shifted frames was measured. A shift brings in a rim that was not."""
    _, rows, columns = shape
    down = np.arange(rows)[:, None] + shifts[:, 0, None, None]
    across = np.arange(columns) + shifts[:, 1, None, None]
    return (abs(down - (rows - 1) / 2) <= rows / 2) & (abs(across - (columns - 1) / 2) <= columns / 2)


def _projector(geometry: CircularGeometry, holds_the_object: bool) -> Operator:
    rows, columns = geometry.detector_shape
    center = float(np.mean(geometry.center))
    side = 2 * max(center + 1, columns - center)
    if not holds_the_object:
        side *= WIDENING
    side = within_the_source(geometry, side)
    if rows > 1:  # a cone's rays spread, so that the far side of the object shows more slices
        spread = side / 2 * geometry.pixel_size / geometry.source_to_detector
        rows += 2 * ceil(spread * max(geometry.center_row, rows - geometry.center_row))
    return make_projector(geometry, geometry.grid((rows, side, side)), model="auto")


def _projected(A: Operator, volume: np.ndarray) -> np.ndarray:
    return Immediate().to_numpy(A @ Vector.load(A.domain, volume.reshape(A.domain.shape).astype(np.float32)))


def _volume_for(A: Operator, misfit: "_Misfit", difference: np.ndarray, iterations: int) -> np.ndarray:
    """The volume whose projections fit what no movement explains of the `difference`."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    def forward(volume: np.ndarray) -> np.ndarray:
        return misfit.unexplained(_projected(A, volume)).ravel()

    def back(rest: np.ndarray) -> np.ndarray:
        frames = misfit.transposed(rest.reshape(len(difference), -1).astype(np.float32))
        return Immediate().to_numpy(A.T @ Vector.load(A.range, frames)).ravel()

    system = LinearOperator((difference.size, prod(A.domain.shape)), forward, back, dtype=np.float32)
    return lsqr(system, misfit.unexplained(difference).ravel(), iter_lim=iterations)[0].reshape(A.domain.shape)


class _Misfit:
    """How differences from the `aligned` frames are weighed, and what part of them is a movement."""

    def __init__(self, aligned: np.ndarray, is_measured: np.ndarray) -> None:
        _, rows, columns = aligned.shape
        down = np.arange(rows)[:, None]
        across = np.arange(columns)
        self.is_measured = is_measured
        # The root of the ramp filter makes the volume settle in few iterations, and the blur keeps out the noise.
        frequency = np.fft.rfftfreq(2 * columns)
        self.response = np.sqrt(frequency + 1 / columns) * np.exp(-2 * (np.pi * BLUR * frequency) ** 2)
        self.response = self.response.astype(np.float32)

        slopes_across = np.gradient(aligned, axis=2)
        slopes_down = np.zeros_like(aligned)
        turned = np.zeros_like(aligned)
        if rows >= FEWEST_ROWS:
            slopes_down[:, 1:-1] = np.gradient(aligned, axis=1)[:, 1:-1]
            turned[:] = slopes_across * (down - down.mean()) - slopes_down * (across - across.mean())
        self.slopes = np.stack([self._weighed(slopes_down), self._weighed(slopes_across)], axis=1)
        normal = self.slopes @ self.slopes.swapaxes(1, 2)
        curvature = np.trace(normal, axis1=1, axis2=2)[:, None, None]
        self.inverse = np.linalg.inv(normal + np.diag([DAMPING, 0]) * curvature + TINY * np.eye(2)).astype(np.float32)
        self.turned = self._without_shifts(self._weighed(turned))
        self.turned_energy = float(np.vdot(self.turned, self.turned)) + TINY

    def unexplained(self, difference: np.ndarray) -> np.ndarray:
        return self._without_roll(self._without_shifts(self._weighed(self._without_standing(difference))))

    def transposed(self, rest: np.ndarray) -> np.ndarray:
        """The transpose of `unexplained`."""
        frames = self._without_shifts(self._without_roll(rest)).reshape(self.is_measured.shape)
        return self._without_standing(self._without_levels(self._filtered(frames)))

    def moves(self, difference: np.ndarray) -> tuple[np.ndarray, float]:
        """The shifts and the roll that would undo most of it."""
        weighed = self._weighed(self._without_standing(difference))
        return -self._amounts(weighed)[..., 0], -float(np.vdot(self.turned, weighed)) / self.turned_energy

    def _filtered(self, frames: np.ndarray) -> np.ndarray:
        from scipy.fft import irfft, rfft

        columns = frames.shape[2]
        return irfft(rfft(frames, 2 * columns) * self.response)[..., :columns]

    def _weighed(self, frames: np.ndarray) -> np.ndarray:
        """The frames without their levels, filtered, and as (view, pixel)."""
        return self._filtered(self._without_levels(frames)).reshape(len(frames), -1)

    def _without_levels(self, frames: np.ndarray) -> np.ndarray:
        """The frames without the level that a flickering beam adds to each, which must not pass for a shift."""
        return _less_the_mean(frames, self.is_measured, (1, 2))

    def _without_standing(self, frames: np.ndarray) -> np.ndarray:
        """The frames without what an uneven beam adds to all of them, which would pass for slow shifts."""
        return _less_the_mean(frames, self.is_measured, (0,))

    def _amounts(self, weighed: np.ndarray) -> np.ndarray:
        return self.inverse @ (self.slopes @ weighed[..., None])

    def _without_shifts(self, weighed: np.ndarray) -> np.ndarray:
        return weighed - (self._amounts(weighed).swapaxes(1, 2) @ self.slopes)[:, 0]

    def _without_roll(self, weighed: np.ndarray) -> np.ndarray:
        return weighed - self.turned * (float(np.vdot(self.turned, weighed)) / self.turned_energy)


def _less_the_mean(frames: np.ndarray, is_measured: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The frames less their mean along these axes, and zero where nothing was measured."""
    count = is_measured.sum(axis=axes, keepdims=True, dtype=np.float32).clip(1)
    return (frames - (frames * is_measured).sum(axis=axes, keepdims=True) / count) * is_measured
