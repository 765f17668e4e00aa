"""Rebinning: sorting the rays of a fan into parallel views.

The ray at the fan angle γ of the view θ belongs to the parallel view θ − γ. It passes source_to_axis · sin γ from the
axis, which is nearly where its column says.
"""

from dataclasses import dataclass

import numpy as np

from dtomo.geometry.circular import CircularGeometry, ParallelBeam
from dtomo.geometry.coverage import along_the_arc, arc

NEARLY_HALF_A_TURN = 175.0  # degrees


@dataclass(frozen=True)
class Rebinning:
    """Where each ray of some parallel views lies among the measured views. Each array is (parallel view, column)."""

    before: np.ndarray  # the measured view before it
    after: np.ndarray
    share: np.ndarray  # that the view after it has in its value
    is_measured: np.ndarray  # False beyond the ends of the arc, where the nearest view stands in

    @classmethod
    def of(
        cls, measured: np.ndarray, wanted: np.ndarray, fan_angles: np.ndarray, full_turn: float | None = None
    ) -> "Rebinning":
        """The rebinning for the angles of the `measured` views, the `wanted` ones and the columns, all in one unit.

        Give a `full_turn` in that unit if the views go all the way round.
        """
        views = np.argsort(measured, kind="stable")
        rising = measured[views]
        if full_turn is not None:
            views = np.tile(views, 3)
            rising = np.concatenate([rising - full_turn, rising, rising + full_turn])
        angles = wanted[:, None] + fan_angles
        places = np.interp(angles, rising, np.arange(len(rising)))
        is_measured = (rising[0] <= angles) & (angles <= rising[-1])
        return cls(views[places.astype(int)], views[np.ceil(places).astype(int)], places % 1, is_measured)

    def applied_to(self, values: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """The parallel views of `values`, which are (view, row, column). `columns` says where each ray is, if given."""
        if columns is None:
            columns = np.arange(values.shape[2])
        rebinned = values[self.before, :, columns]
        if self.share.any():
            rebinned += self.share[..., None].astype(values.dtype) * (values[self.after, :, columns] - rebinned)
        return np.ascontiguousarray(rebinned.transpose(0, 2, 1))


def as_parallel(
    cone: CircularGeometry, sinogram: np.ndarray, weights: np.ndarray | None
) -> tuple[ParallelBeam, np.ndarray, np.ndarray | None]:
    """The level rows of a cone as a parallel-beam scan: its geometry, its sinogram, and its weights.

    Each parallel ray takes the value of the nearest measured one, and none is taken twice. Interpolation would smooth
    the noise and share it between views, and held-out views would then judge it wrongly.
    """
    views, rows, columns = cone.shape
    pixel = cone.pixel_at_axis
    offsets = np.arange(columns) - cone.center  # so that near the axis they are the measured ones
    first, last = cone.source_to_axis * np.sin(np.radians(cone.fan_angles_deg(offsets[[0, -1]]))) / pixel
    offsets = offsets[(first <= offsets) & (offsets <= last)]
    fan_angles = np.arcsin(offsets * pixel / cone.source_to_axis)

    # Angles are counted in whole views here, so that nothing is interpolated.
    span = arc(cone.angles_deg).span
    by_angle = np.argsort(along_the_arc(cone.angles_deg), kind="stable")
    ranks = np.argsort(by_angle)
    lead = np.round(np.degrees(fan_angles) * views / span)
    full_turn = views if span == 360 else None
    rebinning = Rebinning.of(ranks, np.arange(views), lead, full_turn)
    kept = np.flatnonzero(rebinning.is_measured.all(axis=1))
    if len(kept) * span / views >= NEARLY_HALF_A_TURN:
        rebinning = Rebinning.of(ranks, kept, lead, full_turn)
        by_angle = by_angle[kept]

    from_the_axis = np.tan(fan_angles) * cone.source_to_detector / cone.pixel_size
    measured_columns = np.round(cone.axis_columns()[rebinning.before] + from_the_axis).astype(int).clip(0, columns - 1)
    sinogram = rebinning.applied_to(sinogram, measured_columns)
    if weights is not None:
        weights = rebinning.applied_to(weights, measured_columns)
    if not rebinning.is_measured.all():
        counts = np.broadcast_to(rebinning.is_measured[:, None], sinogram.shape).astype(np.float32)
        sinogram *= counts
        weights = counts if weights is None else weights * counts
    parallel = ParallelBeam(cone.angles_deg[by_angle], (rows, len(offsets)), center=-offsets[0], pixel_size=pixel)
    return parallel, sinogram, weights
