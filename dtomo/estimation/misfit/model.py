"""What the best volume leaves unexplained of a small scan, under one geometry.

Projections are (view, column, row, system), and volumes are (y, x, z, system). The systems are right-hand sides, which
are solved side by side in the lanes.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import ceil
from typing import Self

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.control import InnerControl
from dtomo.driver.loop import drive_on
from dtomo.driver.scheme import Scheme
from dtomo.estimation.misfit.small_scan import SmallScan
from dtomo.estimation.trial import WIDEST_GRID
from dtomo.geometry import Geometry, Grid, VectorGeometry
from dtomo.geometry.adjusting import Instrument
from dtomo.geometry.coverage import is_near_a_side
from dtomo.operators import Operator
from dtomo.operators.choosing import make_projector
from dtomo.operators.linear_operator import Wrapping
from dtomo.solvers.krylov.cgls import CGLS

COLUMNS, ROWS = 1, 2  # axes
# Gaussians, in pixels. From 0.8 to 2 the second changes neither what shows nor what passes for a fault by much.
SOLVING_BLUR = 0.5
JUDGING_BLUR = 1.3
STEPS = 10  # of CGLS, which leave less than the grid's own error. A wide object takes twice as many.
STEADY = 0.05  # pixels, by which the image may move from view to view
WIDENING = 1.6  # of the grid, for an object that is wider than the view
AT_THE_SIDE = 0.03  # of the shadow's height. With more at a side of the views, the object may be wider.


@dataclass(frozen=True, eq=False)
class Model:
    """A small scan and a geometry for it. A misfit is weighed so that its energy is that of a volume's error."""

    scan: SmallScan
    geometry: Geometry
    ignores_the_beam: bool = True  # a level in each view, and a pattern that all views share, are then no misfit
    holds_the_object: bool | None = None  # by default the sides of the views tell

    @cached_property
    def _origin_in_the_views(self) -> np.ndarray:
        """(view, 2): about where the middle of the volume falls, in columns and rows from the detector's middle."""
        _, middle, *steps = self.geometry.vectors().reshape(-1, 4, 3).swapaxes(0, 1)
        pivot, _, foot = Instrument.of(self.geometry)
        origin = foot - pivot * self.geometry.magnification
        return np.stack([np.sum((origin - middle) * step, axis=1) / np.sum(step**2, axis=1) for step in steps], axis=1)

    @cached_property
    def _axis_off_the_middle(self) -> float:
        return float(np.median(self._origin_in_the_views[:, 0]))

    @property
    def axis_column(self) -> float:
        return (self.scan.values.shape[1] - 1) / 2 + self._axis_off_the_middle

    @cached_property
    def is_in_view(self) -> bool:
        """Whether the object stays within the view. The side that an offset axis is near does not count."""
        if self.holds_the_object is not None:
            return self.holds_the_object
        if self.scan.is_in_view:
            return True
        values = self.scan.values
        sides = [0, -1]
        if is_near_a_side(self._axis_off_the_middle, values.shape[1]):
            sides = [0] if self._axis_off_the_middle > 0 else [-1]
        height = np.median(values.max(axis=(1, 2)))
        at_the_sides = np.quantile(abs(values[:, sides].mean(axis=2)), 0.95, axis=0).max()
        return bool(at_the_sides < AT_THE_SIDE * height + 3 * self.scan.noise[:, sides].mean(axis=2).std())

    @property
    def shows_air(self) -> np.ndarray:
        """(column, row): the pixels at the sides that read about nothing in all views."""
        values = self.scan.values
        is_air = np.zeros(values.shape[1:], bool)
        limit = AT_THE_SIDE * np.median(np.ptp(values, axis=(1, 2))) + 2 * self.scan.noise[:, [0, -1]].std()
        is_air[[0, -1]] = np.sqrt(np.mean(values[:, [0, -1]] ** 2, axis=0)) < limit
        return is_air

    @cached_property
    def grid(self) -> Grid:
        geometry = self.geometry
        rows, columns = geometry.detector_shape
        pixel = geometry.pixel_at_axis
        side = min(columns + 2 * abs(self._axis_off_the_middle), 2 * columns) * (1 if self.is_in_view else WIDENING) + 2
        if geometry.is_cone:
            side = min(side, WIDEST_GRID * np.linalg.norm(geometry.vectors()[:, :2], axis=1).min() / pixel)
        side = max(1, int(side))
        if geometry.circular and (rows == 1 or not geometry.is_cone):
            return geometry.grid((rows, side, side))
        heights = [_heights_of_corner_rays(geometry, depth * side * pixel) for depth in (-0.5, 0.5)]
        slices = min(ceil(np.ptp(heights) / pixel - 1e-3) + 1, 8 * max(rows, columns))
        return Grid((slices, side, side), (pixel,) * 3, float(np.max(heights) + np.min(heights)) / 2)

    @property
    def steps(self) -> int:
        return STEPS if self.is_in_view else 2 * STEPS

    def _projector(self, systems: int) -> Operator:
        geometry = self.geometry
        if geometry.is_cone and (systems > 4 or geometry.detector_shape[0] < 4):  # its own kernels go system by system
            geometry = VectorGeometry(geometry.vectors(), geometry.detector_shape)
        return make_projector(geometry, self.grid, max(self.grid.shape[0], 64)).for_systems(systems)

    def projected(self, volumes: np.ndarray) -> np.ndarray:
        A = self._projector(volumes.shape[3])
        (projections,) = Immediate().evaluate(A @ Vector(A.domain, [np.ascontiguousarray(volumes)])).blocks
        return np.asarray(projections)

    def weighed(self, projections: np.ndarray) -> np.ndarray:
        """The projections as the solve weighs them: by the root of the ramp, so that it converges in few steps."""
        return _filtered(self._without_the_beam(projections), COLUMNS, SOLVING_BLUR, has_a_ramp=True)

    def weighed_transposed(self, misfit: np.ndarray) -> np.ndarray:
        return self._without_the_beam(_filtered(misfit, COLUMNS, SOLVING_BLUR, has_a_ramp=True))

    def _without_the_beam(self, projections: np.ndarray) -> np.ndarray:
        is_measured = self.scan.is_measured[..., None]
        projections = projections * is_measured
        if self.ignores_the_beam:
            projections -= projections.mean(axis=0)
            projections -= projections.sum(axis=(1, 2), keepdims=True) / max(1, int(is_measured.sum()))
            projections *= is_measured
        return projections

    def judged(self, projections: np.ndarray) -> np.ndarray:
        """The projections as a misfit counts: weighed, and without the detail that the grid cannot draw well."""
        return self._smoothed(self.weighed(projections.astype(np.float32)))

    def _smoothed(self, weighed: np.ndarray) -> np.ndarray:
        smooth = _filtered(weighed, COLUMNS, JUDGING_BLUR)
        return _filtered(smooth, ROWS, JUDGING_BLUR) if self.scan.has_rows else smooth

    def energy(self, projections: np.ndarray) -> float:
        """That of one system, as a misfit counts."""
        return energy_of(self.judged(projections[..., None]))

    def solved(self, projections: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each system, the volume that explains most of its `projections`, and the misfit that it leaves."""
        if not self.ignores_the_beam or np.ptp(self._origin_in_the_views, axis=0).max() < STEADY:
            return self._solved(projections)
        # What is round shows only in the views' mean, which is ignored, and faintly in their shifts. So it goes first.
        rough, _ = replace(self, ignores_the_beam=False)._solved(projections, STEPS // 2)
        rest, misfit = self._solved(projections - self.projected(rough))
        return rough + rest, misfit

    def _solved(self, projections: np.ndarray, steps: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        A = _Weighed(self._projector(projections.shape[3]), self)
        b = Vector(A.range, [self.weighed(projections.astype(np.float32))])
        state = drive_on(Scheme(CGLS(A, b), [], steps or self.steps), Immediate(), InnerControl(lambda: None)).state
        return state.x.blocks[0], self._smoothed(state.residual.blocks[0])

    def predicted(self, is_seen: np.ndarray) -> np.ndarray:
        """All views, as the volume predicts them that is solved from some."""
        seen = replace(self, holds_the_object=self.is_in_view)._of_views(np.flatnonzero(is_seen))
        vars(seen)["grid"] = self.grid  # so that its volume can be projected into all views
        volume, _ = seen.solved(seen.scan.values[..., None])
        return self.projected(volume)[..., 0]

    def _of_views(self, places: np.ndarray) -> Self:
        return replace(self, scan=self.scan.of_views(places), geometry=self.geometry.take_views(places))


def energy_of(misfit: np.ndarray) -> float:
    return float(np.square(misfit, dtype=np.float64).sum())


@dataclass(frozen=True, eq=False, repr=False)
class _Weighed(Wrapping):
    model: Model

    def forward(self, x: Vector) -> Vector:
        return self.inner.forward(x).map(self.model.weighed)

    def back(self, y: Vector) -> Vector:
        return self.inner.back(y.map(self.model.weighed_transposed))

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, inner=self.inner.for_systems(systems, dtype))


def _filtered(projections: np.ndarray, axis: int, blur: float, *, has_a_ramp: bool = False) -> np.ndarray:
    """Many small products, since BLAS would start threads of its own for a large one."""
    matrix = _filter_matrix(projections.shape[axis], blur, has_a_ramp)
    if projections.shape[3] == 1:
        images = projections[..., 0]
        return (matrix @ images if axis == COLUMNS else images @ matrix)[..., None]
    filtered = np.empty_like(projections)
    np.matmul(matrix, projections.swapaxes(axis, 2), out=filtered.swapaxes(axis, 2))
    return filtered


@cache
def _filter_matrix(length: int, blur: float, has_a_ramp: bool) -> np.ndarray:
    """A symmetric matrix. It mirrors a line at its ends, so that an object that runs off them makes no edge."""
    from scipy.fft import dct

    frequency = np.arange(length) / (2 * length)
    response = np.exp(-2 * (np.pi * blur * frequency) ** 2)
    if has_a_ramp:
        response *= np.sqrt(frequency + 0.25 / length)
    basis = dct(np.eye(length), axis=0, norm="ortho")
    return (basis.T * response @ basis).astype(np.float32)


def _heights_of_corner_rays(geometry: Geometry, depth: float) -> np.ndarray:
    """The z of the rays of the detector's corner pixels in each view, at this `depth` behind the axis."""
    pivot, ahead, _ = Instrument.of(geometry)
    source, middle, column_step, row_step = geometry.vectors().reshape(-1, 4, 3).swapaxes(0, 1)
    rows, columns = geometry.detector_shape
    corners = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])[..., None, None] / 2
    pixels = middle + corners[0] * (columns - 1) * column_step + corners[1] * (rows - 1) * row_step
    direction = pixels - source if geometry.is_cone else np.broadcast_to(source, pixels.shape)
    way = (depth - np.sum((pixels - pivot) * ahead, axis=2)) / np.sum(direction * ahead, axis=2)
    return pixels[..., 2] + way * direction[..., 2]
