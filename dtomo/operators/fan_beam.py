"""A single fan-beam slice, whose views share their weights where they lie quarter turns apart."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import region_of
from dtomo.blocks.space import extent
from dtomo.geometry import ConeBeam, Grid
from dtomo.kernels import fan
from dtomo.operators.banded import BandedProjector, with_system_axis

SECONDS_A_SAMPLE = 1.5e-9  # one pixel in one quartet of views
WORTH_A_TEAM_SECONDS = 0.02  # of a product on one core
MOST_SYSTEMS = 4  # more fill the lanes better by themselves
LEAST_VIEWS_A_QUARTET = 1.5  # on average. With fewer, it is better to share the views out among threads.
SAME_ANGLE_DEG = 2e-5  # as closely as float32 holds an angle


def is_a_level_fan(geometry: ConeBeam, grid: Grid) -> bool:
    """Whether all rays stay in the plane of a single slice, which lies about the axis."""
    return geometry.detector_shape[0] == grid.shape[0] == 1 and geometry.center_row == 0 and not grid.is_a_box


@dataclass(frozen=True, eq=False, repr=False)
class FanProjector(BandedProjector):
    geometry: ConeBeam

    @property
    def _uses_the_fan_kernels(self) -> bool:
        return self.power == 1 and (self.systems or 1) <= MOST_SYSTEMS

    @cached_property
    def _is_symmetric(self) -> bool:
        """Whether quarter turns are used. That follows from the whole scan, so the cut never changes a result."""
        _, ny, nx = self.grid.shape
        _, voxel_y, voxel_x = self.grid.voxel
        if ny != nx or voxel_y != voxel_x or self.geometry.shifts is not None:
            return False
        return self.views >= LEAST_VIEWS_A_QUARTET * len(quartets_among(self.geometry.angles_deg))

    @cached_property
    def _quartets_of_all_views(self) -> np.ndarray:
        return quartets_among(self._in_subset(self.geometry.angles_deg))

    def _quartets(self, views: int) -> np.ndarray:
        if self._is_symmetric and self.parts == 1:
            return self._quartets_of_all_views
        alone = np.full((views, fan.TURNS), fan.NO_VIEW)
        alone[:, 0] = np.arange(views)
        return alone

    def _parts_for(self, threads: int) -> int:
        if self._uses_the_fan_kernels and self._is_symmetric:
            return 1  # a part of the views or of the image would lack the other quarters
        return super()._parts_for(threads)

    def team_cuts(self, workers: int) -> Iterator[Self]:
        if self._uses_the_fan_kernels and self._is_symmetric:
            yield replace(self, slab=1, parts=1)

    @property
    def wants_a_team(self) -> bool:
        return self.product_seconds > WORTH_A_TEAM_SECONDS

    def streaming_cuts(self) -> Iterator[Self]:
        yield self

    def forward(self, x: Vector) -> Vector:
        if not self._uses_the_fan_kernels:
            return super().forward(x)
        everything = tuple(slice(0, length) for length in self.grid.shape)
        blocks = []
        for home, (views, _, columns) in enumerate(self.range.regions):
            frames = self.rays.frames[views]
            arguments = (0, 0, 0), frames, self.rays.beam, columns.stop, self._quartets(len(frames))
            image = region_of(x, everything, home)
            blocks.append(lazy(with_system_axis, image, fan.project, *arguments, home=home, name="project"))
        return Vector(self.range, blocks)

    def back(self, y: Vector) -> Vector:
        if not self._uses_the_fan_kernels:
            return super().back(y)
        everything = tuple(slice(0, length) for length in self.range.shape)
        frames = self.rays.frames
        blocks = []
        for home, region in enumerate(self.domain.regions):
            corner = tuple(axis.start for axis in region)
            arguments = corner, frames, self.rays.beam, extent(region)[1:], self._quartets(len(frames))
            sinogram = region_of(y, everything, home)
            blocks.append(lazy(with_system_axis, sinogram, fan.backproject, *arguments, home=home, name="backproject"))
        return Vector(self.domain, blocks)

    @property
    def product_seconds(self) -> float:
        if not self._uses_the_fan_kernels:
            return super().product_seconds
        quartets = len(self._quartets(self.range.shape[0]))
        return SECONDS_A_SAMPLE * quartets * self.domain.size * (self.systems or 1)


def quartets_among(angles_deg: np.ndarray) -> np.ndarray:
    """The views in rows of four: one view, and those that are 90°, 180° and 270° on from it, or `NO_VIEW`."""
    within_a_quarter = (angles_deg + SAME_ANGLE_DEG) % 90
    quartets: list[list[int]] = []
    open_ones: list[list[int]] = []  # which began at the same angle within a quarter
    for view in np.argsort(within_a_quarter, kind="stable").tolist():
        if open_ones and within_a_quarter[view] - within_a_quarter[open_ones[0][0]] > SAME_ANGLE_DEG:
            open_ones = []
        for quartet in open_ones:
            turn = round((angles_deg[view] - angles_deg[quartet[0]]) / 90) % fan.TURNS
            if quartet[turn] == fan.NO_VIEW:
                quartet[turn] = view
                break
        else:  # the first at this angle, or a repeat
            quartets.append([view] + [fan.NO_VIEW] * (fan.TURNS - 1))
            open_ones.append(quartets[-1])
    return np.array(quartets, np.int64).reshape(-1, fan.TURNS)
