"""Scans that turn about the z axis: parallel beam, and cone beam with a flat detector."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy.special import cosdg, sindg

from dtomo.array_checks import finite_array
from dtomo.errors import DtomoError, positive_number, shape_of
from dtomo.geometry.grid import Grid


class CircularGeometry(ABC):
    is_cone = False

    def __init__(self, angles_deg: Any, detector_shape: Any, center: Any, pixel_size: float, shifts: Any) -> None:
        self.angles_deg = np.atleast_1d(finite_array("angles_deg", angles_deg))
        if self.angles_deg.ndim != 1 or not self.views:
            raise DtomoError(f"angles_deg must be a list of at least one angle, not of shape {self.angles_deg.shape}.")
        self.detector_shape = rows, columns = shape_of("detector_shape", detector_shape, (2,))
        self.pixel_size = positive_number("pixel_size", pixel_size)
        self.center_given = center is not None
        centers = finite_array("center", (columns - 1) / 2 if center is None else center)
        if centers.shape not in ((), (rows,)) or (centers.ndim and self.is_cone):
            each_row = "" if self.is_cone else f", or one for each of the {rows} rows"
            raise DtomoError(f"center must be one number{each_row}, not of shape {centers.shape}.")
        self.center: Any = float(centers.flat[0]) if np.ptp(centers) == 0 else centers
        self.shifts = None if shifts is None else finite_array("shifts", shifts)
        if self.shifts is not None and self.shifts.shape != (self.views,):
            raise DtomoError(f"shifts must hold one number for each of {self.views} views, not {self.shifts.shape}.")

    @property
    def views(self) -> int:
        return len(self.angles_deg)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the projections: (view, row, column)."""
        return (self.views, *self.detector_shape)

    @property
    def view_ranks(self) -> np.ndarray:
        """Each view's place in the order of the angles."""
        return np.argsort(np.argsort(self.angles_deg, kind="stable"))

    @property
    def magnification(self) -> float:
        return 1.0

    def keywords(self) -> dict[str, Any]:
        """What the constructor takes to make this geometry again."""
        return {
            "angles_deg": self.angles_deg,
            "detector_shape": self.detector_shape,
            "center": self.center if self.center_given else None,
            "pixel_size": self.pixel_size,
            "shifts": self.shifts,
        }

    def replace(self, **changes: Any) -> Self:
        return type(self)(**(self.keywords() | changes))

    def take_views(self, views: Any) -> Self:
        shifts = None if self.shifts is None else self.shifts[views]
        return self.replace(angles_deg=self.angles_deg[views], shifts=shifts)

    def windowed(self, rows: range, columns: range, binning: tuple[int, int]) -> Self:
        """The geometry of part of the detector, with pixels binned by (rows, columns)."""
        center = self.center
        if np.ndim(center):
            center = center[rows.start : rows.stop].reshape(-1, binning[0]).mean(axis=1)
        return self.replace(
            detector_shape=(len(rows) // binning[0], len(columns) // binning[1]),
            center=(center - columns.start - (binning[1] - 1) / 2) / binning[1] if self.center_given else None,
            pixel_size=self.pixel_size * binning[1],
            shifts=None if self.shifts is None else self.shifts / binning[1],
        )

    def axis_columns(self, row: int = 0) -> np.ndarray:
        """The column that the axis falls in, in each view."""
        center = self.center[row] if np.ndim(self.center) else self.center
        return center + (np.zeros(self.views) if self.shifts is None else self.shifts)

    def _detector_vectors(self, depth: float, height: float) -> tuple[np.ndarray, np.ndarray]:
        """The central ray's direction, and the middle of a detector `depth` behind the axis with its two steps."""
        cos, sin, zero = cosdg(self.angles_deg), sindg(self.angles_deg), np.zeros(self.views)  # exact at right angles
        ahead, along = np.stack([-sin, cos, zero], axis=1), np.stack([cos, sin, zero], axis=1) * self.pixel_size
        up = np.stack([zero, zero, zero + self.pixel_size], axis=1)
        sideways = (self.detector_shape[1] - 1) / 2 - self.axis_columns()
        return ahead, np.hstack([ahead * depth + along * sideways[:, None] + [0, 0, height], along, up])

    @abstractmethod
    def vectors(self) -> np.ndarray:
        """One row of 12 numbers a view, as `VectorGeometry` takes them."""

    @abstractmethod
    def grid(self, shape: tuple[int, ...] | None = None, voxel: tuple[float, ...] | None = None) -> Grid:
        """The volume's grid, with the defaults for what is None. `voxel` holds one size, or (z, y, x)."""

    def __repr__(self) -> str:
        shown = {name: value for name, value in self.keywords().items() if np.size(value) <= 2 and value is not None}
        shown.pop("angles_deg", None)
        span = f"{self.views} views from {self.angles_deg.min():g}° to {self.angles_deg.max():g}°"
        return f"{type(self).__name__}({', '.join([span, *(f'{name}={value}' for name, value in shown.items())])})"


class ParallelBeam(CircularGeometry):
    """Parallel rays. At angle θ the point (x, y) falls in column center + (x cos θ + y sin θ) / pixel_size.

    `center` is a 0-based column, or one for each detector row. `shifts` moves it in each view, in pixels.
    """

    def __init__(
        self, angles_deg: Any, detector_shape: Any, *, center: Any = None, pixel_size: float = 1.0, shifts: Any = None
    ) -> None:
        super().__init__(angles_deg, detector_shape, center, pixel_size, shifts)

    def vectors(self) -> np.ndarray:
        return np.hstack(self._detector_vectors(0.0, 0.0))

    def grid(self, shape: tuple[int, ...] | None = None, voxel: tuple[float, ...] | None = None) -> Grid:
        rows, columns = self.detector_shape
        nz, ny, nx = shape or (rows, columns, columns)
        if nz != rows:
            raise DtomoError(f"In parallel beam slice k faces row k: the volume has {nz} slices for {rows} rows.")
        voxel = voxel or (self.pixel_size,)
        if len(voxel) == 3 and not np.isclose(voxel[0], self.pixel_size, atol=0):
            raise DtomoError(f"In parallel beam a slice is one row thick, {self.pixel_size}, not {voxel[0]}.")
        return Grid((nz, ny, nx), (self.pixel_size, voxel[len(voxel) // 2], voxel[-1]))


class ConeBeam(CircularGeometry):
    """A point source at source_to_axis · (sin θ, −cos θ) and a flat detector. One row makes a fan beam.

    The ray from the source that meets the axis squarely lands in column `center` and row `center_row`.
    """

    is_cone = True

    def __init__(
        self,
        angles_deg: Any,
        detector_shape: Any,
        *,
        source_to_axis: float,
        source_to_detector: float,
        center: float | None = None,
        center_row: float | None = None,
        pixel_size: float = 1.0,
        shifts: Any = None,
    ) -> None:
        super().__init__(angles_deg, detector_shape, center, pixel_size, shifts)
        self.source_to_axis = positive_number("source_to_axis", source_to_axis)
        self.source_to_detector = positive_number("source_to_detector", source_to_detector)
        if self.source_to_detector < self.source_to_axis:
            raise DtomoError(
                f"source_to_detector ({source_to_detector:g}) is less than source_to_axis ({source_to_axis:g}), "
                "which puts the detector in front of the object. Are the two swapped?"
            )
        row = finite_array("center_row", (self.detector_shape[0] - 1) / 2 if center_row is None else center_row)
        if row.ndim:
            raise DtomoError(f"center_row must be one number, not of shape {row.shape}.")
        self.center_row = float(row)

    @property
    def magnification(self) -> float:
        return self.source_to_detector / self.source_to_axis

    @property
    def _detector_height(self) -> float:
        return ((self.detector_shape[0] - 1) / 2 - self.center_row) * self.pixel_size

    def keywords(self) -> dict[str, Any]:
        own = ("source_to_axis", "source_to_detector", "center_row")
        return super().keywords() | {name: getattr(self, name) for name in own}

    def windowed(self, rows: range, columns: range, binning: tuple[int, int]) -> Self:
        center_row = (self.center_row - rows.start - (binning[0] - 1) / 2) / binning[0]
        return super().windowed(rows, columns, binning).replace(center_row=center_row)

    def vectors(self) -> np.ndarray:
        ahead, detector = self._detector_vectors(self.source_to_detector - self.source_to_axis, self._detector_height)
        return np.hstack([-ahead * self.source_to_axis, detector])

    def grid(self, shape: tuple[int, ...] | None = None, voxel: tuple[float, ...] | None = None) -> Grid:
        rows, columns = self.detector_shape
        nz, ny, nx = shape or (rows, columns, columns)
        vz, vy, vx = np.broadcast_to(voxel or self.pixel_size / self.magnification, 3).tolist()
        grid = Grid((nz, ny, nx), (vz, vy, vx), self._detector_height / self.magnification)
        corner = float(np.hypot(ny * vy, nx * vx)) / 2
        if self.source_to_axis <= corner:
            raise DtomoError(
                f"source_to_axis ({self.source_to_axis:g}) puts the source inside the volume, whose corners are "
                f"{corner:g} from the axis. Distances and pixel_size ({self.pixel_size:g}) must share one unit."
            )
        return grid
