"""The roll that makes a few frames consistent.

Three things hold only about an upright axis. Opposite views mirror each other. If all of the object is in view, each
row keeps its mass while its centre of mass swings as a sine. And a tilted sheet narrows along the rows alone. All are
linear in the frames, so one Gauss-Newton loop serves. Each frame may also have moved, which keeps jitter from passing
for a roll.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtomo.estimation.statistics import TINY, harmonics, unexplained

BLURS = (8.0, 4.0, 2.0, 1.0)  # in bins, from a rough match to a fine one
MOST_STEPS = 6  # at each blur
SETTLED = 0.01  # of the blur, for a step at the frames' corners
DAMPING = 1e-3  # holds a frame still in a direction in which it looks the same
PARTS = 48  # of the misfit, whose errors are taken to be independent
ALIKE_SAMPLES = 12  # share their noise, after the blur


@dataclass(frozen=True)
class Lattice:
    """Where the bins of coarse frames lie, in pixels: `down` from the pivot's row, and `across` from column zero."""

    down: np.ndarray
    across: np.ndarray

    @property
    def spacing(self) -> tuple[float, float]:
        return float(self.down[1] - self.down[0]), float(self.across[1] - self.across[0])


class Relation(ABC):
    """Sums of the frames' features that are zero once the frames are upright."""

    frames: np.ndarray  # (frame, row, column)
    mixing: np.ndarray  # (kind of feature, sum, frame)
    widths: np.ndarray | float = 1.0  # of each frame's part that is compared, as (frame, 1, 1)

    @abstractmethod
    def reach(self, axis: float, lattice: Lattice) -> float:
        """How far to either side of the axis the frames are compared."""

    @abstractmethod
    def features(self, frames: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """The (frame, kind, feature) of frames whose middle column is the axis."""


class Mirror(Relation):
    """Two opposite views mirror each other. Columns that one of them lacks are NaN."""

    def __init__(self, first: np.ndarray, opposite: np.ndarray) -> None:
        self.frames = np.stack([first, opposite])
        self.mixing = np.array([[[1.0, -1.0]]])

    def reach(self, axis: float, lattice: Lattice) -> float:
        return float(min(axis - lattice.across[0], lattice.across[-1] - axis))

    def features(self, frames: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        in_both = is_seen[0] & is_seen[1, :, ::-1]
        return np.stack([frames[0][in_both], frames[1, :, ::-1][in_both]])[:, None]


class Foreshortened(Relation):
    """Two views of a thin sheet are alike, but for their widths, which go as the cosines of the tilts."""

    def __init__(self, frames: np.ndarray, tilts_deg: np.ndarray) -> None:
        from scipy.ndimage import gaussian_filter

        cosines = np.cos(np.radians(tilts_deg))
        # The sheet's own shadow deepens with the tilt.
        self.frames = frames - gaussian_filter(frames, (0, *np.divide(frames.shape[1:], 8)), mode="nearest")
        self.mixing = np.array([[[1.0, -1.0]]])
        self.widths = (cosines / cosines.max())[:, None, None]

    def reach(self, axis: float, lattice: Lattice) -> float:
        return float(min(axis - lattice.across[0], lattice.across[-1] - axis))

    def features(self, frames: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        return frames[:, None, is_seen.all(axis=0)]


class SteadyMass(Relation):
    """In parallel views with air at both sides, each row keeps its mass, whose centre swings as a sine."""

    def __init__(self, frames: np.ndarray, angles_deg: np.ndarray) -> None:
        constant, swings = np.split(harmonics(angles_deg, 1), [1], axis=1)
        self.frames = frames
        self.mixing = np.stack([unexplained(np.eye(len(frames)), basis) for basis in (constant, swings)])

    def reach(self, axis: float, lattice: Lattice) -> float:
        return float(max(axis - lattice.across[0], lattice.across[-1] - axis))

    def features(self, frames: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        columns = frames.shape[2]
        lever = np.linspace(-2, 2, columns)  # so that both moments have about the same noise
        whole_rows = is_seen[:, :, columns // 4 : -(columns // 4)].all(axis=(0, 2))
        rows = frames[:, whole_rows]
        return np.stack([rows.sum(axis=2), rows @ lever], axis=1)


class RollFit(NamedTuple):
    degrees: float
    error: float  # its standard error
    axis: float  # the column in which it crosses the pivot's row
    lever: float  # pixels that a radian moves the object's edges across themselves, as a root mean square
    misfit: float  # what is left, as the square of the move in pixels that would cause as much


class _Linearised(NamedTuple):
    """A relation near the present guess, without what moving its frames would explain."""

    misfit: np.ndarray
    by_roll: np.ndarray
    moves: np.ndarray  # (frame, 2, 2): down and across, to undo the misfit and to undo a radian
    edges: float  # the energy of the frames' slopes
    turned_edges: float  # that of their change in a radian


def fit_roll(relations: list[Relation], lattice: Lattice, axis: float, degrees: float = 0.0) -> RollFit | None:
    """The fit from first guesses of the axis and the roll. None if the frames have too little in common."""
    roll = np.radians(degrees)
    origins = [np.tile([0.0, axis], (len(relation.frames), 1)) for relation in relations]
    _, bin_width = lattice.spacing
    corner = np.hypot(abs(lattice.down).max(), np.ptp(lattice.across) / 2)
    parts: list[_Linearised] = []
    for blur in BLURS:
        if 24 * blur > max(24, len(lattice.across)):  # it would leave too few samples
            continue
        blurred = [_blurred(relation.frames, lattice, blur * bin_width) for relation in relations]
        for _ in range(MOST_STEPS):
            states = zip(relations, blurred, origins, strict=True)
            parts = [_linearised(*state, lattice, roll, blur * bin_width) for state in states]
            by_roll = np.concatenate([part.by_roll for part in parts])
            misfit = np.concatenate([part.misfit for part in parts])
            if len(misfit) < 8 or not by_roll.any():
                return None
            step = -(by_roll @ misfit) / (by_roll @ by_roll)
            limit = 2 * blur * bin_width  # as far as the slopes can tell
            step = float(np.clip(step, -limit / corner, limit / corner))
            roll += step
            moves = [np.clip(part.moves @ [1, step], -limit, limit) for part in parts]
            for origin, move in zip(origins, moves, strict=True):
                origin += move
            if max(abs(step) * corner, *(abs(move).max() for move in moves)) < SETTLED * blur * bin_width:
                break

    misfit = misfit + step * by_roll
    gradients = np.array([part.sum() for part in np.array_split(by_roll * misfit, PARTS)])
    if_alike_everywhere = np.sqrt((misfit @ misfit) * (by_roll @ by_roll) * ALIKE_SAMPLES / len(misfit))
    error = max(np.linalg.norm(gradients), if_alike_everywhere) / (by_roll @ by_roll)
    lever = np.sqrt(sum(part.turned_edges for part in parts) / (sum(part.edges for part in parts) + TINY))
    down, across = np.concatenate(origins).mean(axis=0)
    return RollFit(
        degrees=float(np.degrees(roll)),
        error=float(np.degrees(error)),
        axis=float(across - down * np.tan(roll)),
        lever=float(lever),
        misfit=float(misfit @ misfit / (by_roll @ by_roll) * lever**2),
    )


def _blurred(frames: np.ndarray, lattice: Lattice, blur: float) -> np.ndarray:
    """The frames, their slopes down, and their slopes across."""
    from scipy.ndimage import gaussian_filter

    down, across = lattice.spacing
    smooth = gaussian_filter(frames, (0, _blur_down(lattice, blur) / down, blur / across), mode="nearest", truncate=3)
    return np.stack([smooth, *np.gradient(smooth, down, across, axis=(1, 2))])


def _blur_down(lattice: Lattice, blur: float) -> float:
    """The blur across the rows, which is less for frames that have few."""
    return float(min(blur, np.ptp(lattice.down) / 12))


def _linearised(
    relation: Relation, blurred: np.ndarray, origins: np.ndarray, lattice: Lattice, roll: float, blur: float
) -> _Linearised:
    """A relation near a `roll`. `origins` holds the point of the axis that each frame's pivot has moved to."""
    from scipy.ndimage import map_coordinates

    row_height, bin_width = lattice.spacing
    blur_down = _blur_down(lattice, blur)
    samples = max(2, int(relation.reach(float(origins[:, 1].mean()), lattice) / blur))
    count = len(origins)
    sideways = np.arange(-samples, samples + 1) * blur * relation.widths * np.ones((count, 1, 1))
    along = lattice.down[:: max(1, int(blur_down / row_height)), None]
    down = along * np.cos(roll) - sideways * np.sin(roll)
    across = along * np.sin(roll) + sideways * np.cos(roll)

    upright = np.empty((3, *down.shape))
    is_seen = np.empty(down.shape, bool)
    for frame, (origin_down, origin_across) in enumerate(origins):
        rows = (origin_down + down[frame] - lattice.down[0]) / row_height
        columns = (origin_across + across[frame] - lattice.across[0]) / bin_width
        for kind in range(3):
            upright[kind, frame] = map_coordinates(blurred[kind, frame], [rows, columns], order=1, mode="nearest")
        # Near the border the blur has made up part of the values.
        is_seen[frame] = _is_inside(rows, len(lattice.down), 1.5 * blur_down / row_height)
        if not isinstance(relation, SteadyMass):
            is_seen[frame] &= _is_inside(columns, len(lattice.across), 1.5 * blur / bin_width)
    is_seen &= np.isfinite(upright).all(axis=0)
    values, slopes_down, slopes_across = np.nan_to_num(upright)
    turned = slopes_across * down - slopes_down * across

    def sums(frames: np.ndarray) -> np.ndarray:
        return np.einsum("ksf,fkn->nks", relation.mixing, relation.features(frames, is_seen)).ravel()

    def sums_by_frame(frames: np.ndarray) -> np.ndarray:
        return np.einsum("ksf,fkn->nksf", relation.mixing, relation.features(frames, is_seen)).reshape(-1, count)

    targets = np.stack([sums(values), sums(turned)], axis=1)
    by_moves = np.hstack([sums_by_frame(slopes_down), sums_by_frame(slopes_across)])
    normal = by_moves.T @ by_moves
    normal += np.eye(2 * count) * (DAMPING * normal.diagonal().mean() + TINY)
    moves = -np.linalg.solve(normal, by_moves.T @ targets)
    misfit, by_roll = (targets + by_moves @ moves).T

    # Neighbouring samples share the object's slopes, and little of the noise's.
    def energy(images: np.ndarray) -> float:
        return max(0.0, float(np.sum(images[:, 1:] * images[:, :-1], where=is_seen[:, 1:])))

    edges = energy(slopes_across) + energy(slopes_down)
    return _Linearised(misfit, by_roll, moves.reshape(2, count, 2).swapaxes(0, 1), edges, energy(turned))


def _is_inside(places: np.ndarray, length: int, margin: float) -> np.ndarray:
    return (places >= margin) & (places <= length - 1 - margin)
