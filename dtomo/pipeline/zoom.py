"""`--region`: a box of the volume by itself, at full resolution.

Axis, grid and strength are decided as for the whole. Filtered back-projection then needs nothing but the box's rows,
since its filter leaves of each thing only what belongs to its own place. An iteration would pile up in the box all that
the rays meet outside it. So a coarse copy of that rest is solved first, and its shadow is taken from the data.

A method that is stopped early would reach other iterates on the box alone. So where slices are independent, as in a
parallel beam, it solves the box's slices whole.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod
from typing import Self

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.blocks import Vector
from dtomo.blocks.executors import Executor, Immediate
from dtomo.blocks.space import extent
from dtomo.blocks.windows import window
from dtomo.driver.control import InnerControl
from dtomo.driver.loading import transmission
from dtomo.driver.loop import drive_on
from dtomo.driver.scheme import Scheme
from dtomo.driver.setting_up import ROWS, VIEWS, SolveInputs
from dtomo.errors import DtomoError
from dtomo.estimation.grids import Layout
from dtomo.geometry import Geometry, Grid, ParallelBeam, VectorGeometry
from dtomo.operators.banded import Band, BandedProjector
from dtomo.operators.filtering import filtered_backprojection
from dtomo.operators.projector import Projector
from dtomo.pipeline.coarse_shadow import CoarseScan, coarsened, coarseness
from dtomo.scans.spans import Box, box_of
from dtomo.solvers.krylov.cgls import CGLS
from dtomo.store.records import RegionRecord

HALO = 16  # slices, and at least as many voxels at each side. The box's own rim is wrong, and is solved but not kept.
HALO_IN_COARSE_VOXELS = 4
MOST_OF_A_SLICE = 0.5  # of its area. A larger box is cut from whole slices, for which there are quicker projectors.

STEPS_FROM_FBP, STEPS_FROM_ZERO = 8, 30  # of CGLS


@dataclass(frozen=True)
class Zoom:
    """The box that was asked for. Of a parallel beam, only the `rows` about it are read, of `all_rows`."""

    box: Box
    has_a_halo: bool
    rows: slice | None = None
    all_rows: int = 0
    takes_whole_slices: bool = False

    @classmethod
    def of(cls, box: Box, geometry: Geometry, *, has_a_halo: bool, stops_early: bool) -> Self:
        if not isinstance(geometry, ParallelBeam):
            return cls(box, has_a_halo)
        rows = geometry.shape[1]
        slices, _, _ = box_of(box, (rows, 1 << 30, 1 << 30))  # the width is known only with the axis
        read = _widened(slice(slices.start, slices.stop), HALO * has_a_halo, rows)
        return cls(box, has_a_halo, read, rows, takes_whole_slices=stops_early)

    def record(self, whole: Grid) -> RegionRecord:
        shape = self.all_rows or whole.shape[0], *whole.shape[1:]
        return {"first": [span.start for span in box_of(self.box, shape)], "of": list(shape)}

    def cut_from(self, whole: Layout, geometry: Geometry) -> "Cutout":
        box = box_of(self.box, tuple(self.record(whole.kept)["of"]))
        starts = [span.start for span in whole.region]
        starts[0] -= self.rows.start if self.rows else 0
        kept = [slice(span.start + start, span.stop + start) for span, start in zip(box, starts, strict=True)]

        nz, ny, nx = whole.solved.shape
        halo = self.has_a_halo * max(HALO, HALO_IN_COARSE_VOXELS * coarseness(geometry))
        slices = slice(0, nz) if self.rows else _widened(kept[0], HALO * self.has_a_halo, nz)
        plane = _widened(kept[1], halo, ny), _widened(kept[2], halo, nx)
        if self.takes_whole_slices or prod(extent(plane)) > MOST_OF_A_SLICE * ny * nx:
            plane = slice(0, ny), slice(0, nx)
        place = slices, *plane
        within = tuple(slice(own.start - at.start, own.stop - at.start) for own, at in zip(kept, place, strict=True))
        layout = _BoxLayout(whole.solved.part(tuple(kept)), (0, 0), whole.solved.part(place), within)

        views, rows, columns = geometry.shape
        band: Band | None = Band(slice(0, views), slice(0, rows))
        if not self.rows:
            (band,) = BandedProjector(geometry, layout.solved, slab=layout.solved.shape[0]).bands
        if band is None:
            raise DtomoError(f"No ray passes through --region {self.box}.")
        seen = geometry.take_views(band.views).windowed(range(rows)[band.rows], range(columns), (1, 1))
        return Cutout(seen, layout, band, whole.solved, place)


def _widened(span: slice, by: int, length: int) -> slice:
    return slice(max(0, span.start - by), min(length, span.stop + by))


@dataclass(frozen=True)
class _BoxLayout(Layout):
    with_its_halo: Grid | None = None
    within: Region = ()

    @property
    def solved(self) -> Grid:
        return self.with_its_halo or self.kept

    @property
    def region(self) -> Region:
        return self.within


@dataclass(frozen=True)
class Cutout:
    """A box with its halo, which lies at `place` in the `whole` grid, and the `band` of the scan that sees it."""

    geometry: Geometry  # of the band
    layout: Layout
    band: Band
    whole: Grid
    place: Region

    def data_in(self, sinogram: ArraySource) -> ArraySource:
        return window(window(sinogram, ROWS, self.band.rows), VIEWS, self.band.views)

    def inputs_in(self, inputs: SolveInputs, sinogram: ArraySource) -> SolveInputs:
        """The counts are those of the rays as they were measured."""
        weights = tuple(_Counts(sinogram) if isinstance(own, str) else own for own in inputs.weights)
        return replace(inputs, weights=weights).for_rows(self.band.rows).for_views(self.band.views)

    def without_the_rest(self, sinogram: ArraySource, scratch: str, executor: Executor) -> ArraySource:
        """The band's data, less the shadow of all that lies outside the box."""
        data = self.data_in(sinogram)
        if self.layout.solved.shape == self.whole.shape:
            return data
        coarse, slices = self._coarse_scan(data)
        own_slices, *plane = self.place
        factor = coarse.binning[1]
        down, across = map(_share_within, plane, self.whole.shape[1:], (factor, factor))
        in_the_box = slice(own_slices.start - slices.start, own_slices.stop - slices.start)
        solve = partial(_the_rest, in_the_box, np.outer(down, across))
        return _Less(data, coarse.shadow_of(solve, scratch, "rest", executor))

    def _coarse_scan(self, data: ArraySource) -> tuple[CoarseScan, slice]:
        """With the slices of the whole that it has.

        Rows are not binned. A thin layer would be lost, and its broad shadow would stay in the data.
        """
        geometry = self.geometry
        views, rows, columns = geometry.shape
        factor = coarseness(geometry)
        nz, ny, nx = self.whole.shape
        slices = slice(0, nz)
        if not isinstance(geometry, ParallelBeam):
            beam = "cone" if geometry.is_cone else "parallel"
            geometry = VectorGeometry(geometry.vectors(), (rows, columns), beam=beam)  # whose pixels may be oblong
            seen = BandedProjector(geometry, self.whole).slices_seen_in(Band(slice(0, views), slice(0, rows)))
            if seen:
                slices = slice(min(seen.start, self.place[0].start), max(seen.stop, self.place[0].stop))
        slab = self.whole.part((slices, slice(0, ny), slice(0, nx)))
        voxel_z, voxel_y, voxel_x = slab.voxel
        shape = slab.shape[0], ceil(ny / factor), ceil(nx / factor)
        grid = replace(slab, shape=shape, voxel=(voxel_z, factor * voxel_y, factor * voxel_x))
        return CoarseScan(data, (1, factor), coarsened(geometry, (1, factor)), grid), slices


def _the_rest(slices: slice, share_in_the_box: np.ndarray, A: Projector, values: np.ndarray) -> np.ndarray:
    here = Immediate()
    b = Vector.load(A.range, values)
    scheme = Scheme(CGLS(A, b), [], STEPS_FROM_ZERO)
    if A.geometry.circular:
        scheme = Scheme(CGLS(A, b), [], STEPS_FROM_FBP, here.evaluate(filtered_backprojection(A, b, "hann")))
    volume = here.to_numpy(drive_on(scheme, here, InnerControl(lambda: None)).state.x).copy()
    volume[slices] *= 1 - share_in_the_box
    return volume


def _share_within(span: slice, length: int, factor: int) -> np.ndarray:
    """How much of each coarse voxel lies in a `span` of the fine ones. Both grids have the same middle."""
    count = ceil(length / factor)
    edges = (np.arange(count + 1) - count / 2) * factor + length / 2
    return np.diff(edges.clip(span.start, span.stop)) / factor


@dataclass(frozen=True)
class _Less:
    data: ArraySource
    shadow: ArraySource

    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.data[region] - self.shadow[region]


@dataclass(frozen=True)
class _Counts:
    line_integrals: ArraySource

    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.line_integrals.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        return transmission(self.line_integrals[region])
