"""What a helix or a tipped axis lets the detector see."""

from typing import NamedTuple, Self

import numpy as np

from dtomo.geometry import Geometry
from dtomo.geometry.adjusting import Instrument, axis_column_of, turns_of

TURNS_OF_A_STRETCH = 2  # so that many rays are measured from both sides, at any pitch that can be solved
LEAST_RISE = 0.25  # of the detector's height, over the whole scan. With less, all views see about the same slices.


class Path(NamedTuple):
    """The measures of a scan that goes round the z axis. Lengths are those at the axis."""

    middle: float  # the z that the middle of the detector faces, half way
    travel: float  # from the lowest view to the highest
    pitch: float
    height: float  # of the detector
    radius: float  # that the detector's longer side sees
    tip: float  # of the central ray against the xy plane, in radians
    source_to_axis: float

    @classmethod
    def of(cls, geometry: Geometry) -> Self:
        pivot, ahead, foot = Instrument.of(geometry)
        source, middle, _, _ = geometry.vectors().reshape(-1, 4, 3).swapaxes(0, 1)
        rows, columns = geometry.detector_shape
        heights = pivot[:, 2] + (middle - foot)[:, 2] / geometry.magnification
        axis = axis_column_of(geometry)
        return cls(
            middle=float(heights.max() + heights.min()) / 2,
            travel=float(np.ptp(heights)),
            pitch=float(np.ptp(heights) / (np.ptp(turns_of(geometry)) or 1)),
            height=rows * geometry.pixel_at_axis,
            radius=(max(axis, columns - 1 - axis) + 0.5) * geometry.pixel_at_axis,
            tip=float(np.arcsin(abs(ahead[:, 2]).mean())),
            source_to_axis=float(np.hypot(source[:, 0], source[:, 1]).min()) if geometry.is_cone else np.inf,
        )

    @property
    def seen_height(self) -> float:
        """That of the part of the axis which stays in view for half a turn or more."""
        return max(self.height, self.travel + self.height - self.pitch)

    def height_of_the_rays(self, radius: float) -> float:
        """Between the lowest and the highest point of any ray, within this `radius` of the axis."""
        slope = np.tan(self.tip + np.arctan(self.height / 2 / self.source_to_axis))
        return float(self.travel + self.height / np.cos(self.tip) + 2 * radius * slope)


def middle_stretch(geometry: Geometry) -> range:
    """The views that stand for a scan in a small copy: all, or of a long helix the turns in its middle."""
    everything = range(geometry.views)
    if geometry.circular:
        return everything
    with np.errstate(all="ignore"):  # rays along the z axis have no height
        path = Path.of(geometry)
        near = np.flatnonzero(abs(turns_of(geometry)) <= TURNS_OF_A_STRETCH / 2)
    return range(near[0], near[-1] + 1) if len(near) and path.travel > LEAST_RISE * path.height else everything
