"""How the projections of a volume change when its rays move a little.

A ray that moves by a + b t, at the depth t behind the axis, changes its value by a · ∇P + b · ∇Pₜ. P is the projection
of the volume, and Pₜ that of the volume times its depth. So one product with four lanes serves every movement.
"""

import numpy as np

from dtomo.estimation.misfit.model import Model
from dtomo.geometry import Geometry
from dtomo.geometry.adjusting import Instrument


class Slopes:
    def __init__(self, model: Model, volume: np.ndarray, projections: np.ndarray) -> None:
        """`volume` is (y, x, z), and `projections` are what it explains, as (view, column, row)."""
        grid = model.grid
        self.geometry = model.geometry
        self.instrument = Instrument.of(model.geometry)
        z, y, x = (
            (np.arange(count) - (count - 1) / 2) * size for count, size in zip(grid.shape, grid.voxel, strict=True)
        )
        places = np.stack(np.broadcast_arrays(1, x[:, None], -y[:, None, None], z + grid.z_middle), axis=3)
        moments = model.projected((volume[..., None] * places).astype(np.float32))
        pivot, ahead, _ = self.instrument
        depth = np.hstack([-np.sum(pivot * ahead, axis=1, keepdims=True), ahead])
        self.reach = grid.radius / 2
        by_depth = np.einsum("vcrk,vk->vcr", moments, depth.astype(np.float32)) / self.reach
        # Of the two planes at the depths ±reach, along the columns and the rows.
        self.gradients = [gradient_of((projections + sign * by_depth) / 2) for sign in (-1, 1)]
        self.planes = [self._from_pixels(self.geometry, sign * self.reach) for sign in (-1, 1)]
        rows, columns = self.geometry.detector_shape
        across = np.arange(columns, dtype=np.float32)[:, None] - (columns - 1) / 2
        self.pixels = np.stack(
            np.broadcast_arrays(across, np.arange(rows, dtype=np.float32) - (rows - 1) / 2, np.float32(1))
        )

    def towards(self, moved: Geometry) -> np.ndarray:
        """The change of the projections, if their rays were those of a geometry that differs a little."""
        change = np.zeros(self.gradients[0].shape[1:], np.float32)
        views = len(change)
        for sign, plane, gradient in zip((-1, 1), self.planes, self.gradients, strict=True):
            # From a pixel of the moved geometry to the one of ours whose ray crosses this plane in the same place.
            homography = np.linalg.pinv(plane) @ self._from_pixels(moved, sign * self.reach)
            step = (homography / homography[:, 2:, 2:] - np.eye(3)).astype(np.float32)
            moves = (step @ self.pixels.reshape(3, -1)).reshape(views, 3, *change.shape[1:])
            for axis in (0, 1):
                change += (moves[:, axis] - self.pixels[axis] * moves[:, 2]) * gradient[axis]
        return change

    def _from_pixels(self, geometry: Geometry, depth: float) -> np.ndarray:
        """(view, 4, 3): from a pixel's (column, row, 1) to where its ray meets the plane at `depth`, homogeneously."""
        pivot, ahead, _ = self.instrument
        plane = np.hstack([ahead, -np.sum(pivot * ahead, axis=1, keepdims=True) - depth])
        vectors = geometry.vectors().reshape(-1, 4, 3)
        is_a_point = np.broadcast_to([[geometry.is_cone], [1], [0], [0]], (len(vectors), 4, 1))
        source, middle, column_step, row_step = np.concatenate([vectors, is_a_point], axis=2).swapaxes(0, 1)
        pixels = np.stack([column_step, row_step, middle], axis=2)
        return pixels - source[..., None] * (plane[:, None] @ pixels) / np.sum(plane * source, axis=1)[:, None, None]


def gradient_of(projections: np.ndarray) -> np.ndarray:
    """The slopes along the columns and along the rows. Plain differences would read those of edges too low."""
    gradients = np.zeros((2, *projections.shape), np.float32)
    for axis in (1, 2):
        if projections.shape[axis] > 1:
            plain = np.gradient(projections, axis=axis)
            gradients[axis - 1] = plain
            inner = np.moveaxis(gradients[axis - 1], axis, 0)[1:-1]
            inner -= np.moveaxis(np.diff(plain, 2, axis=axis), axis, 0) / 6
    return gradients
