"""Parallel beam by the Fourier model. To a solver it looks like Joseph's, but it has no single rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import ceil, log2
from typing import NoReturn, Self

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.nodes import Block, lazy
from dtomo.blocks.vector import Arguments
from dtomo.errors import DtomoError
from dtomo.kernels import fourier, fourier_sums
from dtomo.operators.linear_operator import Operator, Restriction, RowBlock
from dtomo.operators.parallel_beam import ParallelProjector, run_kernel
from dtomo.operators.projector import LEAST_BUSY_SHARE
from dtomo.operators.sweeps import Sweep

LANE_COUNTS = 8, 4, 2, 1  # that a block may have, the fastest first
SECONDS_AN_FFT_STEP = 1.9e-10  # for each value, and each doubling of the length
SECONDS_A_SAMPLE = 4e-8  # of a spoke, for a whole group of lanes


@dataclass(frozen=True, eq=False, repr=False)
class FourierProjector(ParallelProjector):
    """A slab is one task, since each part of it would need the whole image's spectrum."""

    model = "fourier"

    def forward(self, x: Vector) -> Vector:
        return Vector(self.range, self._by_slab(x, "project", fourier.project, self._view_table, self.range.shape[2]))

    def back(self, y: Vector, least_reach: float = 0.0) -> Vector:
        table = self._table_for(least_reach)
        blocks = self._by_slab(y, "backproject", fourier.backproject, table, self.grid.shape[1:], least_reach)
        return Vector(self.domain, blocks)

    def _by_slab(
        self,
        vector: Vector,
        name: str,
        kernel: Callable[[np.ndarray, np.ndarray, *Arguments], np.ndarray],
        table: np.ndarray,
        *arguments: *Arguments,
    ) -> list[Block]:
        blocks = []
        for home, (block, (slices, _, _)) in enumerate(zip(vector.blocks, self.domain.regions, strict=True)):
            offsets = self._axis_offsets(slices)
            blocks.append(lazy(run_kernel, block, kernel, table, offsets, *arguments, home=home, name=name))
        return blocks

    def entrywise(self, power: int) -> "FourierSums":
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(FourierSums(**own), power=power * self.power)

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        self._no_entries()

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        self._no_entries()

    def row_blocks(self) -> list[RowBlock]:
        self._no_entries()

    def _no_entries(self) -> NoReturn:
        raise DtomoError(
            "This needs single rows of A, or a few views at a time, and the Fourier model computes all views at once. "
            "Use model='joseph'."
        )

    def cuts(self, threads: int) -> Iterator[Self]:
        """Slabs are thinned until there are enough of them to keep the threads busy."""
        nz = self.grid.shape[0]
        if self.block_slices:
            yield replace(self, slab=self.block_slices)
            return
        sizes = sorted({max(1, min(nz, lanes // (self.systems or 1))) for lanes in LANE_COUNTS}, reverse=True)
        candidates = [replace(self, slab=slab) for slab in sizes]
        seconds = [candidate._seconds_on(threads) for candidate in candidates]
        first = next(number for number, own in enumerate(seconds) if LEAST_BUSY_SHARE * own <= min(seconds))
        yield from candidates[first:]

    def _seconds_on(self, threads: int) -> float:
        slabs = ceil(self.grid.shape[0] / self.slab)
        return self.product_seconds / slabs * ceil(slabs / threads)

    @property
    def _spectrum_values(self) -> int:
        _, ny, nx = self.grid.shape
        return fourier.spectrum_side(ny) * fourier.spectrum_side(nx)

    @cached_property
    def _spoke_values(self) -> int:
        plane = self.grid.shape[1:]
        strip = fourier.Strip.about(self._view_table, plane, self.range.shape[2])
        return self.views * fourier.spoke_length(strip.views, plane, strip.columns)

    @property
    def task_bytes(self) -> int:
        lanes = min(min(self.slab, self.grid.shape[0]) * (self.systems or 1), fourier.MOST_LANES)
        spectrum_bytes = 4 * self._spectrum_values * lanes
        tables_bytes = 5 * self._spoke_values
        return 2 * (self.domain.block_nbytes + self.range.block_nbytes) + spectrum_bytes + tables_bytes

    @property
    def product_seconds(self) -> float:
        nz = self.grid.shape[0]
        systems = self.systems or 1
        # The image is transformed along both axes, and each view along one.
        values = 2 * self._spectrum_values + self._spoke_values
        for_each_lane = SECONDS_AN_FFT_STEP * values * log2(self._spectrum_values) / 2
        for_each_group = SECONDS_A_SAMPLE * self._spoke_values * (0.5 + fourier.FADING)
        groups = ceil(nz / self.slab) * ceil(min(self.slab, nz) * systems / fourier.MOST_LANES)
        if self._has_axis_per_row:
            groups = nz * ceil(systems / fourier.MOST_LANES)
        return nz * systems * for_each_lane + groups * for_each_group

    def __repr__(self) -> str:
        return super().__repr__().replace("<projector", "<Fourier projector")


class FourierSums(FourierProjector):
    """Stands for the operator of |a| ** power as far as sums go, and takes no vector with negative values."""

    def forward(self, x: Vector) -> Vector:
        arguments = self._view_table, self.range.shape[2], self.power
        return Vector(self.range, self._by_slab(x, "row_sums", fourier_sums.weighted_row_sums, *arguments))

    def back(self, y: Vector, least_reach: float = 0.0) -> Vector:
        arguments = self._view_table, self.grid.shape[1:], self.power
        return Vector(self.domain, self._by_slab(y, "column_sums", fourier_sums.weighted_column_sums, *arguments))
