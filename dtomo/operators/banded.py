"""Cone beam and per-view geometry. A slab is seen only by a band of detector rows, so A is banded over slabs.

Neighbouring bands overlap, and A·x adds the overlaps. The slabs therefore follow from the shapes alone, and not
from the number of workers, unless memory forces thinner ones.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from math import ceil
from typing import Any

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import add_overlaps, region_of
from dtomo.blocks.space import Region, extent
from dtomo.geometry import ConeBeam
from dtomo.kernels import cone, fdk, rays
from dtomo.operators.projector import Projector, RaySet

LARGEST_SLAB_BYTES = 1 << 29
SECONDS_A_SAMPLE = {cone: 8e-10, rays: 8e-9}


@dataclass(frozen=True, eq=False, repr=False)
class BandedProjector(Projector):
    @cached_property
    def rays(self) -> RaySet:
        return self._rays(self.geometry, self.grid)

    @property
    def _kernels(self) -> Any:
        """The circular kernels' lanes run along z, so they need some slices to pay."""
        return cone if isinstance(self.geometry, ConeBeam) and self.grid.shape[0] >= 4 else rays

    @property
    def _band(self) -> int:
        return ceil(self.geometry.detector_shape[0] / ceil(self.grid.shape[0] / self.slab))

    @cached_property
    def bands(self) -> list[tuple[slice, slice] | None]:
        """For each slab, the views and the rows that see it, or None if none do."""
        return [self._seeing(*ends) for ends in pairwise(self.domain.edges[0])]

    def _seeing(self, bottom: int, top: int) -> tuple[slice, slice] | None:
        (_, ny, nx), rows, frames = self.grid.shape, self.geometry.detector_shape[0], self.rays.frames
        corners = np.array(list(product((bottom - 1, top), (-1, ny), (-1, nx))), float)  # interpolation reaches one on
        first, pixel, along, up = (frames[:, None, k] for k in range(4))
        normal = np.cross(along, up)
        start, direction = (first, corners - first) if self.geometry.is_cone else (corners, first)
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = ((pixel - start) * normal).sum(-1) / (direction * normal).sum(-1)
            hit = start + distance[..., None] * direction - pixel
            row = (np.cross(along, hit) * normal).sum(-1) / (normal * normal).sum(-1)
        behind = ~(np.isfinite(row) & ((distance > 0) | (not self.geometry.is_cone))).all(axis=1)
        low = np.where(behind, 0, np.ceil(row.min(axis=1) - 1e-6).clip(0, rows))
        high = np.where(behind, rows, np.floor(row.max(axis=1) + 1 + 1e-6).clip(0, rows))
        seen = np.flatnonzero(low < high)
        if not len(seen):
            return None
        return slice(int(seen[0]), int(seen[-1]) + 1), slice(int(low[seen].min()), int(high[seen].max()))

    def forward(self, x: Vector) -> Vector:
        parts: list[tuple[Region, Any]] = []
        (_, ny, nx), columns = self.grid.shape, self.range.shape[2]
        for number, (ends, band) in enumerate(zip(pairwise(self.domain.edges[0]), self.bands, strict=True)):
            for part, (start, stop) in enumerate(pairwise(self.range.edges[0])):
                if (
                    band is None
                    or (views := slice(max(start, band[0].start), min(stop, band[0].stop))).stop <= views.start
                ):
                    continue
                home, rows = number * self.parts + part, band[1]
                slab = region_of(x, (slice(*ends), slice(0, ny), slice(0, nx)), home)
                work = (ends[0], 0, 0), self.rays.frames[views], self.rays.beam, range(rows.start, rows.stop), columns
                block = lazy(_on_lanes, slab, self._kernels.project, *work, home=home, name="project")
                parts.append(((views, rows, slice(0, columns)), block))
        return add_overlaps(self.range, parts)

    def back(self, y: Vector, source_to_axis: float | None = None) -> Vector:
        """With `source_to_axis` this is FDK's weighted back-projection in place of the transpose."""
        kernels, beam = (fdk, (*self.rays.beam, source_to_axis)) if source_to_axis else (self._kernels, self.rays.beam)
        blocks = list(Vector.full(self.domain, 0).blocks)
        for home, region in enumerate(self.domain.regions):
            if (band := self.bands[home // self.parts]) and all(extent(region)):
                seen = region_of(y, (*band, slice(0, self.range.shape[2])), home)
                corner, (nz, ny, nx) = tuple(axis.start for axis in region), extent(region)
                work = corner, self.rays.frames[band[0]], beam, band[1].start, (ny, nx, nz)
                blocks[home] = lazy(_on_lanes, seen, kernels.backproject, *work, home=home, name="backproject")
        return Vector(self.domain, blocks)

    def block_pattern(self) -> np.ndarray:
        def meet(band: Any, region: Region) -> bool:
            return bool(band) and all(a.start < b.stop and b.start < a.stop for a, b in zip(band, region, strict=False))

        return np.array(
            [[float(meet(self.bands[x // self.parts], b)) for x in self.domain.homes] for b in self.range.regions]
        )

    def _slab_sizes(self) -> list[int]:
        nz, ny, nx = self.grid.shape
        plane = 4 * ny * nx * (self.systems or 1)
        sizes = [size for size in (128, 64, 32, 16, 8) if size * plane <= LARGEST_SLAB_BYTES] or [8]
        return sorted({min(nz, size) for size in sizes}, reverse=True)

    @property
    def _band_bytes(self) -> list[int]:
        ray = 4 * self.range.shape[2] * (self.systems or 1)
        return [ray * int(np.prod(extent(band))) if band else 0 for band in self.bands]

    @property
    def task_bytes(self) -> int:
        return (2 * self.parts + 1) * self.domain.block_nbytes + 3 * max(self._band_bytes)

    @property
    def transient_bytes(self) -> int:
        return sum(self._band_bytes)

    @property
    def product_seconds(self) -> float:
        return SECONDS_A_SAMPLE[self._kernels] * self.range.shape[0] * self.domain.size * (self.systems or 1)


def _on_lanes(block: np.ndarray, kernel: Any, *arguments: Any) -> np.ndarray:
    return kernel(block, *arguments) if block.ndim == 4 else kernel(block[..., None], *arguments)[..., 0]
