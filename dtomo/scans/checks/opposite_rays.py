"""After how many views each ray is measured again, from its other end. That is half a turn, whatever the angles say.

It needs neither the axis nor all of the object in view, and it holds for a fan.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from dtomo.geometry import ConeBeam
from dtomo.scans.checks.measures import in_bins
from dtomo.scans.checks.scan_sample import Sample

MOST_VIEWS = 96
COLUMNS = 64
FEWEST_VIEWS = 24
LEAST_COLUMNS = 0.15  # the share of them that must have a mirror image on the detector
CHANCE = 3  # standard deviations
RAYS_ALIKE = 12  # neighbours that share their noise and their detail
TINY = 1e-30


@dataclass(frozen=True)
class OppositeRays:
    changes: np.ndarray  # (view, column): how each ray changes with the angle. Stripes and what is round do not.
    fan_deg: np.ndarray  # the angle of each column's ray, from the middle one

    @classmethod
    def of(cls, sample: Sample) -> "OppositeRays | None":
        """None unless the angles go in even steps."""
        from scipy.ndimage import gaussian_filter

        geometry = sample.geometry
        order = np.argsort(sample.angles_deg, kind="stable")
        steps = np.diff(sample.angles_deg[order])
        if len(order) < FEWEST_VIEWS or not 0 < steps.max() <= 2 * steps.mean():
            return None
        sinogram = sample.coarse.mean(axis=1)
        if isinstance(geometry, ConeBeam):
            sinogram = sample.coarse[:, np.argmin(abs(sample.rows - geometry.center_row))]
        sinogram = in_bins(sinogram[order], COLUMNS)
        fan_deg = np.zeros(sinogram.shape[1])
        if isinstance(geometry, ConeBeam):
            half_width = geometry.detector_shape[1] * geometry.pixel_size / 2
            places = (np.arange(len(fan_deg)) + 0.5) * 2 / len(fan_deg) - 1
            fan_deg = np.degrees(np.arctan(places * half_width / geometry.source_to_detector))
        stride = len(order) / min(len(order), MOST_VIEWS)
        smooth = gaussian_filter(sinogram, (0.7 * stride, 0.7), mode="nearest")
        places = np.linspace(0, len(order) - 1, min(len(order), MOST_VIEWS))
        changes = np.diff(smooth[places.round().astype(int)], axis=0)
        return cls(changes - changes.mean(axis=1, keepdims=True), fan_deg)

    def agreement(self, arc_deg: float) -> float:
        """The correlation of opposite rays beyond chance, if the first view and the last are so far apart.

        It is the best over all axes and both directions of rotation, and NaN if too few rays have an opposite.
        """
        directions = (1, -1) if self.fan_deg.any() else (1,)
        return float(np.fmax.reduce([self._agreement(arc_deg, direction) for direction in directions]))

    def _agreement(self, arc_deg: float, direction: int) -> float:
        views, columns = self.changes.shape
        views_a_degree = views / arc_deg
        lead = direction * self.fan_deg * views_a_degree  # which sorts a fan's rays into parallel views
        reach = ceil(abs(lead).max())
        places = np.arange(-reach, views + reach - 180 * views_a_degree)[:, None] + lead
        first, has_first = self._at(places)
        second, has_second = self._at(places + 180 * views_a_degree)

        def over_mirrored_pairs(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.fft.irfft((np.fft.rfft(one, 2 * columns) * np.fft.rfft(other, 2 * columns)).sum(axis=0))

        pairs = over_mirrored_pairs(has_first, has_second)
        energy = over_mirrored_pairs(first**2, has_second) + over_mirrored_pairs(has_first, second**2)
        usual_energy = 2 * np.mean(self.changes**2) * pairs
        overlap = columns - abs(np.arange(2 * columns) - columns + 1)
        is_telling = (overlap >= LEAST_COLUMNS * columns) & (pairs > 10 * RAYS_ALIKE)
        if not is_telling.any():
            return np.nan
        correlation = 2 * over_mirrored_pairs(first, second) / (energy + 0.01 * usual_energy + TINY)
        significance = np.arctanh(correlation.clip(-0.999, 0.999)) - CHANCE * np.sqrt(RAYS_ALIKE / pairs.clip(1))
        return float(np.tanh(significance[is_telling].max()))

    def _at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes at fractional views, and whether they were measured."""
        views, columns = self.changes.shape
        is_measured = (places >= 0) & (places <= views - 1)
        before = places.clip(0, views - 2).astype(int)
        share = places - before
        each = np.arange(columns)
        between = (1 - share) * self.changes[before, each] + share * self.changes[before + 1, each]
        return between * is_measured, is_measured.astype(float)
