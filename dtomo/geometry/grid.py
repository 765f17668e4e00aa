"""The voxels that a volume is solved on."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Grid:
    """`shape` and `voxel` are (z, y, x). The middle of the grid is on the axis, at the height `z_middle`."""

    shape: tuple[int, int, int]
    voxel: tuple[float, float, float]
    z_middle: float = 0.0

    @property
    def radius(self) -> float:
        """From the axis to the middle of the farthest side."""
        return max(self.shape[1] * self.voxel[1], self.shape[2] * self.voxel[2]) / 2

    def frames(self, vectors: np.ndarray, detector_shape: tuple[int, ...], *, cone: bool) -> np.ndarray:
        """Per-view vectors as kernels take them: (view, 4, 3), in voxel indices ordered (z, y, x).

        The four are the source (or the rays' direction), pixel (0, 0), a column's step and a row's step.
        """
        scale = np.array([1, -1, 1]) / self.voxel
        frames = vectors.reshape(-1, 4, 3)[:, :, ::-1] * scale
        origin = (np.array(self.shape) - 1) / 2 - [self.z_middle * scale[0], 0, 0]
        frames[:, 0] += origin if cone else 0
        rows, columns = detector_shape
        frames[:, 1] += origin - (columns - 1) / 2 * frames[:, 2] - (rows - 1) / 2 * frames[:, 3]
        return np.ascontiguousarray(frames)
