"""A cone beam whose axis is not parallel to its detector, as in laminography."""

import numpy as np

from dtomo.geometry.circular import ConeBeam
from dtomo.geometry.vectors import VectorGeometry


def with_leaning_axis(cone: ConeBeam, tilt_deg: float, roll_deg: float) -> VectorGeometry:
    """As the row grows, the axis nears the source by the tilt, and moves to higher columns by the roll."""
    from scipy.spatial.transform import Rotation

    # At angle zero the volume's axes are the instrument's. Seen from a leaning object, the instrument leans back.
    standing_still = cone.replace(angles_deg=np.zeros(cone.views)).vectors()
    lean = Rotation.from_euler("xy", [tilt_deg, roll_deg], degrees=True)
    leaning_back = lean.inv().apply(standing_still.reshape(-1, 3)).reshape(-1, 12)
    return VectorGeometry(_turned(leaning_back, np.radians(cone.angles_deg)), cone.detector_shape)


def turned_the_other_way(geometry: VectorGeometry) -> VectorGeometry:
    """Each view at the opposite of its angle about the z axis, which the place of its source gives."""
    vectors = geometry.vectors()
    angles = np.arctan2(vectors[:, 0], -vectors[:, 1])
    return VectorGeometry(_turned(vectors, -2 * angles), geometry.detector_shape, beam=geometry.beam)


def _turned(vectors: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Each view's four vectors about the z axis, by its angle in radians."""
    x, y, z = np.moveaxis(vectors.reshape(-1, 4, 3), 2, 0)
    cos = np.cos(angles)[:, None]
    sin = np.sin(angles)[:, None]
    return np.stack([x * cos - y * sin, x * sin + y * cos, z], axis=2).reshape(-1, 12)
