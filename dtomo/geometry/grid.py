"""The voxels that a volume is solved on."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dtomo.array_types import Region


@dataclass(frozen=True)
class Grid:
    """`shape` and `voxel` are (z, y, x). The middle of the grid is on the axis, at the height `z_middle`."""

    shape: tuple[int, int, int]
    voxel: tuple[float, float, float]
    z_middle: float = 0.0

    # Of a box that was cut out of such a grid.
    off_axis: tuple[float, float] = field(default=(0.0, 0.0), metadata={"described": False})  # its middle's y and x
    whole_radius: float | None = field(default=None, metadata={"described": False})

    @property
    def radius(self) -> float:
        """The distance from the axis to the middle of the farthest side. A box answers for its whole grid."""
        _, ny, nx = self.shape
        _, voxel_y, voxel_x = self.voxel
        return self.whole_radius or max(ny * voxel_y, nx * voxel_x) / 2

    @property
    def is_a_box(self) -> bool:
        return self.whole_radius is not None

    def part(self, region: Region) -> Self:
        """The grid of some of its voxels."""
        nz, ny, nx = (span.stop - span.start for span in region)
        up, down, across = (
            (span.start + span.stop - length) / 2 * size
            for span, length, size in zip(region, self.shape, self.voxel, strict=True)
        )
        slab = replace(self, shape=(nz, ny, nx), z_middle=self.z_middle + up)
        if (ny, nx) == self.shape[1:]:
            return slab
        y, x = self.off_axis
        return replace(slab, off_axis=(y - down, x + across), whole_radius=self.radius)

    def frames(self, vectors: np.ndarray, detector_shape: tuple[int, ...], *, cone: bool) -> np.ndarray:
        """Per-view vectors as kernels take them: (view, 4, 3), in voxel indices ordered (z, y, x).

        The four are the source (or the rays' direction), pixel (0, 0), a column's step and a row's step.
        """
        scale = np.array([1, -1, 1]) / self.voxel  # y falls as an image's row grows
        frames = vectors.reshape(-1, 4, 3)[:, :, ::-1] * scale
        source, pixel, column_step, row_step = frames.swapaxes(0, 1)  # changing these changes `frames`

        # Points move to where the world's origin lies in the grid. Directions and steps do not.
        origin = (np.array(self.shape) - 1) / 2 - np.array([self.z_middle, *self.off_axis]) * scale
        source += origin if cone else 0
        rows, columns = detector_shape
        pixel += origin - (columns - 1) / 2 * column_step - (rows - 1) / 2 * row_step  # from the detector's middle
        return np.ascontiguousarray(frames)
