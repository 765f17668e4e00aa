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
        """The distance from the axis to the middle of the farthest side."""
        _, ny, nx = self.shape
        _, voxel_y, voxel_x = self.voxel
        return max(ny * voxel_y, nx * voxel_x) / 2

    def frames(self, vectors: np.ndarray, detector_shape: tuple[int, ...], *, cone: bool) -> np.ndarray:
        """Per-view vectors as kernels take them: (view, 4, 3), in voxel indices ordered (z, y, x).

        The four are the source (or the rays' direction), pixel (0, 0), a column's step and a row's step.
        """
        scale = np.array([1, -1, 1]) / self.voxel  # y falls as an image's row grows
        frames = vectors.reshape(-1, 4, 3)[:, :, ::-1] * scale
        source, pixel, column_step, row_step = frames.swapaxes(0, 1)  # changing these changes `frames`

        # Points move to where the world's origin lies in the grid. Directions and steps do not.
        origin = (np.array(self.shape) - 1) / 2 - [self.z_middle * scale[0], 0, 0]
        source += origin if cone else 0
        rows, columns = detector_shape
        pixel += origin - (columns - 1) / 2 * column_step - (rows - 1) / 2 * row_step  # from the detector's middle
        return np.ascontiguousarray(frames)
