"""Moving the frames of a tilt series back to where a steady stage would have put them. It needs whole frames."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Alignment:
    """`shifts` (view, 2) says where in each frame, down and across, the aligned frame's middle lies.

    `rotation`, in radians, is the tilt axis's lean from the vertical.
    """

    shifts: np.ndarray
    rotation: float = 0.0

    def apply(self, frames: np.ndarray, views: slice) -> None:
        """Align, in place, the `frames` of these `views`."""
        from scipy.ndimage import affine_transform

        cos = np.cos(self.rotation)
        sin = np.sin(self.rotation)
        turn = np.array([[cos, -sin], [sin, cos]])
        middle = (np.array(frames.shape[1:]) - 1) / 2
        for frame, shift in zip(frames, self.shifts[views], strict=True):
            offset = middle + shift - turn @ middle  # so that it turns about the middle, and not about a corner
            frame[:] = affine_transform(frame, turn, offset, order=1, mode="nearest")
