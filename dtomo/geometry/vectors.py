"""Any scan at all, described view by view."""

from typing import Any, Self

import numpy as np

from dtomo.array_checks import finite_array
from dtomo.errors import DtomoError, one_of, shape_of
from dtomo.geometry.grid import Grid


class VectorGeometry:
    """One row of 12 numbers a view, in the order of ASTRA's `cone_vec` and `parallel3d_vec`.

    They are four (x, y, z) vectors: the source, or for `beam="parallel"` the rays' direction; the middle of the
    detector; the step from one column to the next; and the step from one row to the next.
    """

    center, center_given = None, True

    def __init__(self, vectors: Any, detector_shape: Any, *, beam: str = "cone") -> None:
        self._vectors = finite_array("vectors", vectors)
        if self._vectors.ndim != 2 or self._vectors.shape[1] != 12 or not len(self._vectors):
            raise DtomoError(f"vectors must have the shape (views, 12), not {self._vectors.shape}.")
        self.detector_shape = shape_of("detector_shape", detector_shape, (2,))
        self.beam = one_of("beam", beam, ("cone", "parallel"))
        first, middle, along, up = self._vectors.reshape(-1, 4, 3).swapaxes(0, 1)
        ray, normal = middle - first if self.is_cone else first, np.cross(along, up)
        facing = np.einsum("vi,vi->v", ray, normal)
        edge_on = abs(facing) <= 1e-9 * np.linalg.norm(ray, axis=1) * np.linalg.norm(normal, axis=1)
        if edge_on.any():
            raise DtomoError(
                f"In view {np.flatnonzero(edge_on)[0]} the rays do not cross the detector: one of its four vectors "
                "is zero, its two steps are parallel, or the rays lie in its plane."
            )
        self.pixel_size = float(np.linalg.norm(along, axis=1).mean())
        to_axis = np.hypot(first[:, 0], first[:, 1]).mean()
        to_detector = np.hypot(ray[:, 0], ray[:, 1]).mean()
        self.magnification = float(to_detector / to_axis) if self.is_cone and to_axis and to_detector else 1.0

    @property
    def is_cone(self) -> bool:
        return self.beam == "cone"

    @property
    def views(self) -> int:
        return len(self._vectors)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.views, *self.detector_shape)

    @property
    def view_ranks(self) -> np.ndarray:
        return np.arange(self.views)

    def keywords(self) -> dict[str, Any]:
        return {"vectors": self._vectors, "detector_shape": self.detector_shape, "beam": self.beam}

    def vectors(self) -> np.ndarray:
        return self._vectors

    def windowed(self, rows: range, columns: range, binning: tuple[int, int]) -> Self:
        first, middle, along, up = self._vectors.reshape(-1, 4, 3).swapaxes(0, 1)
        for step, part, length in zip((up, along), (rows, columns), self.detector_shape, strict=True):
            middle = middle + step * (part.start + part.stop - length) / 2
        shape = len(rows) // binning[0], len(columns) // binning[1]
        return type(self)(np.hstack([first, middle, along * binning[1], up * binning[0]]), shape, beam=self.beam)

    def grid(self, shape: tuple[int, ...] | None = None, voxel: tuple[float, ...] | None = None) -> Grid:
        rows, columns = self.detector_shape
        nz, ny, nx = shape or (rows, columns, columns)
        vz, vy, vx = np.broadcast_to(voxel or self.pixel_size / self.magnification, 3).tolist()
        inside = (abs(self._vectors[:, :3]) < np.array([nx * vx, ny * vy, nz * vz]) / 2).all(axis=1)
        if self.is_cone and inside.any():
            view = np.flatnonzero(inside)[0]
            raise DtomoError(f"The source of view {view}, at {self._vectors[view, :3].tolist()}, is inside the volume.")
        return Grid((nz, ny, nx), (vz, vy, vx))

    def __repr__(self) -> str:
        return f"VectorGeometry({self.views} views, detector_shape={self.detector_shape}, beam={self.beam!r})"
