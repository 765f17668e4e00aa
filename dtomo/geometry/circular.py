"""Scans that turn about the z axis: parallel beam, and cone beam with a flat detector."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import cosdg, sindg

from dtomo.array_checks import finite_array
from dtomo.array_types import ShapeLike
from dtomo.errors import DtomoError, positive_number, shape_of
from dtomo.geometry.grid import Grid

Keyword = ArrayLike | None  # the value of any of a constructor's arguments


class CircularGeometry(ABC):
    """What parallel and cone beam share: the angles, a flat detector, and the column that the axis falls in.

    A parallel beam answers as a cone would whose source is infinitely far away, and level with the middle row.
    """

    is_cone = False
    source_to_axis = np.inf
    source_to_detector = np.inf

    angles_deg: np.ndarray
    detector_shape: tuple[int, int]
    pixel_size: float
    center: float | np.ndarray  # an array only if it differs between the detector's rows
    center_given: bool
    center_row: float
    shifts: np.ndarray | None
    pixel_height: float | None = None  # if the pixels are not square
    unit: str | None = None  # of its lengths, if it is a scan's

    def __init__(
        self,
        angles_deg: ArrayLike,
        detector_shape: ShapeLike,
        center: ArrayLike | None,
        pixel_size: float,
        shifts: ArrayLike | None,
    ) -> None:
        self.angles_deg = np.atleast_1d(finite_array("angles_deg", angles_deg))
        if self.angles_deg.ndim != 1 or not self.views:
            raise DtomoError(f"angles_deg must be a list of at least one angle, not of shape {self.angles_deg.shape}.")
        rows, columns = shape_of("detector_shape", detector_shape, (2,))
        self.detector_shape = rows, columns
        self.pixel_size = positive_number("pixel_size", pixel_size)
        self.center_given = center is not None
        self.center = self._checked_center(center)
        self.center_row = (rows - 1) / 2
        self.shifts = self._checked_shifts(shifts)

    def _checked_center(self, center: ArrayLike | None) -> float | np.ndarray:
        rows, columns = self.detector_shape
        if center is None:
            return (columns - 1) / 2
        centers = finite_array("center", center)
        if self.is_cone and centers.ndim:
            raise DtomoError(f"center must be one number, not of shape {centers.shape}.")
        if centers.shape not in ((), (rows,)):
            raise DtomoError(
                f"center must be one number, or one for each of the {rows} rows, not of shape {centers.shape}."
            )
        if np.ptp(centers) == 0:
            return float(centers.flat[0])
        return centers

    def _checked_shifts(self, shifts: ArrayLike | None) -> np.ndarray | None:
        if shifts is None:
            return None
        checked = finite_array("shifts", shifts)
        if checked.shape != (self.views,):
            raise DtomoError(f"shifts must hold one number for each of {self.views} views, not {checked.shape}.")
        return checked

    @property
    def views(self) -> int:
        """The number of projections."""
        return len(self.angles_deg)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the projections: (view, row, column)."""
        return (self.views, *self.detector_shape)

    @property
    def view_ranks(self) -> np.ndarray:
        """Each view's place in the order of the angles."""
        return np.argsort(np.argsort(self.angles_deg, kind="stable"))

    @property
    def magnification(self) -> float:
        """How much larger a thing on the axis appears on the detector."""
        return 1.0

    @property
    def pixel_at_axis(self) -> float:
        """The width of a pixel's rays where they pass the axis."""
        return self.pixel_size / self.magnification

    @property
    def circular(self) -> Self:
        """This geometry. One that is given view by view answers None."""
        return self

    @property
    def level_row(self) -> int:
        """The row of the detector that is nearest to the plane of the source."""
        return int(np.clip(round(self.center_row), 0, self.detector_shape[0] - 1))

    def fan_angles_deg(self, offsets: np.ndarray) -> np.ndarray:
        """The angles between the central ray and the rays that land so many columns beside it."""
        return np.degrees(np.arctan(offsets * self.pixel_size / self.source_to_detector))

    def keywords(self) -> dict[str, Keyword]:
        """What the constructor takes to make this geometry again."""
        return {
            "angles_deg": self.angles_deg,
            "detector_shape": self.detector_shape,
            "center": self.center if self.center_given else None,
            "pixel_size": self.pixel_size,
            "shifts": self.shifts,
        }

    def replace(self, **changes: Keyword) -> Self:
        """A copy, with some of the constructor's arguments changed."""
        construct: Callable[..., Self] = type(self)  # each subclass has arguments of its own
        changed = construct(**(self.keywords() | changes))
        changed.unit = self.unit
        return changed

    def take_views(self, views: slice | list[int] | np.ndarray) -> Self:
        """The geometry of some of the views."""
        shifts = None if self.shifts is None else self.shifts[views]
        return self.replace(angles_deg=self.angles_deg[views], shifts=shifts)

    def take_rows(self, rows: np.ndarray, step: float) -> Self:
        """The geometry of a detector whose rows have their middles at these `rows`, which are `step` apart."""
        center = self.center
        if isinstance(center, np.ndarray):
            center = np.interp(rows, np.arange(len(center)), center)
        shape = len(rows), self.detector_shape[1]
        return self.replace(detector_shape=shape, center=center if self.center_given else None)

    def reversed(self) -> Self:
        """The same scan with the other direction of rotation."""
        return self.replace(angles_deg=-self.angles_deg)

    def windowed(self, rows: range, columns: range, binning: tuple[int, int]) -> Self:
        """The geometry of part of the detector, with pixels binned by (rows, columns)."""
        row_binning, column_binning = binning
        center = self.center
        if isinstance(center, np.ndarray):
            center = center[rows.start : rows.stop].reshape(-1, row_binning).mean(axis=1)
        # A binned pixel lies at the middle of those that it joins.
        binned_center = (center - columns.start - (column_binning - 1) / 2) / column_binning
        return self.replace(
            detector_shape=(len(rows) // row_binning, len(columns) // column_binning),
            center=binned_center if self.center_given else None,
            pixel_size=self.pixel_size * column_binning,
            shifts=None if self.shifts is None else self.shifts / column_binning,
        )

    def axis_columns(self, row: int = 0) -> np.ndarray:
        """The column that the axis falls in, in each view."""
        center = self.center[row] if isinstance(self.center, np.ndarray) else self.center
        shifts = np.zeros(self.views) if self.shifts is None else self.shifts
        return center + shifts

    def _detector_vectors(self, depth: float, height: float) -> tuple[np.ndarray, np.ndarray]:
        """The central ray's direction, and the middle of a detector `depth` behind the axis with its two steps."""
        # These functions of degrees are exact at right angles.
        cos = cosdg(self.angles_deg)
        sin = sindg(self.angles_deg)
        zero = np.zeros(self.views)
        ahead = np.stack([-sin, cos, zero], axis=1)
        column_step = np.stack([cos, sin, zero], axis=1) * self.pixel_size
        row_step = np.stack([zero, zero, zero + (self.pixel_height or self.pixel_size)], axis=1)

        _, columns = self.detector_shape
        columns_from_axis = (columns - 1) / 2 - self.axis_columns()
        middle = ahead * depth + column_step * columns_from_axis[:, None] + [0, 0, height]
        return ahead, np.hstack([middle, column_step, row_step])

    @abstractmethod
    def vectors(self) -> np.ndarray:
        """One row of 12 numbers a view, as `VectorGeometry` takes them."""

    @abstractmethod
    def grid(self, shape: tuple[int, ...] | None = None, voxel: tuple[float, ...] | None = None) -> Grid:
        """The volume's grid, with the defaults for what is None. `voxel` holds one size, or (z, y, x)."""

    def __repr__(self) -> str:
        parts = [f"{self.views} views from {self.angles_deg.min():g}° to {self.angles_deg.max():g}°"]
        for name, value in self.keywords().items():
            if name != "angles_deg" and value is not None and np.size(value) <= 2:  # longer arrays are left out
                parts.append(f"{name}={value}")
        return f"{type(self).__name__}({', '.join(parts)})"


class ParallelBeam(CircularGeometry):
    """Parallel rays that turn about the z axis, as at a synchrotron or in an electron microscope.

    At angle θ the point (x, y) falls in column center + (x cos θ + y sin θ) / pixel_size. Slice k of the volume
    faces row k of the detector.

    Parameters
    ----------
    angles_deg : array_like
        The angle θ of each view, in degrees. They may come in any order.
    detector_shape : (int, int)
        The detector's rows and columns.
    center : float or array_like, optional
        The 0-based column that the axis falls in, or one for each detector row. The default is the middle,
        (columns − 1) / 2.
    pixel_size : float, default 1.0
        The side of a detector pixel. Its unit is that of all lengths.
    shifts : array_like, optional
        How far `center` moves in each view, in pixels.
    pixel_height : float, optional
        The distance between rows, and so between slices, if the pixels are not square.

    Attributes
    ----------
    angles_deg, detector_shape, center, pixel_size, shifts, pixel_height
        The arguments, checked. Arrays are read-only copies.
    shape : (int, int, int)
        That of the projections: (view, row, column).

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(np.arange(0, 180, 2), (4, 64))
    >>> geometry.shape
    (90, 4, 64)
    >>> geometry.center
    31.5
    """

    def __init__(
        self,
        angles_deg: ArrayLike,
        detector_shape: ShapeLike,
        *,
        center: ArrayLike | None = None,
        pixel_size: float = 1.0,
        shifts: ArrayLike | None = None,
        pixel_height: float | None = None,
    ) -> None:
        super().__init__(angles_deg, detector_shape, center, pixel_size, shifts)
        if pixel_height is not None:
            self.pixel_height = positive_number("pixel_height", pixel_height)

    def keywords(self) -> dict[str, Keyword]:
        if self.pixel_height is None:  # it is left out, since stores keep a digest of these
            return super().keywords()
        return super().keywords() | {"pixel_height": self.pixel_height}

    def take_rows(self, rows: np.ndarray, step: float) -> Self:
        part = super().take_rows(rows, step)
        return part if self.pixel_height is None else part.replace(pixel_height=self.pixel_height * step)

    def windowed(self, rows: range, columns: range, binning: tuple[int, int]) -> Self:
        part = super().windowed(rows, columns, binning)
        if self.pixel_height is None:
            return part
        return part.replace(pixel_height=self.pixel_height * binning[0])

    def vectors(self) -> np.ndarray:
        """The geometry view by view, as `VectorGeometry` takes it with `beam="parallel"`.

        Returns
        -------
        numpy.ndarray
            Of shape (views, 12): the rays' direction, the middle of the detector, a column's step and a row's
            step, each as (x, y, z). With a `center` for each row, that of row 0 is used.

        Examples
        --------
        >>> import dtomo
        >>> dtomo.ParallelBeam([0], (1, 8)).vectors().reshape(4, 3).astype(int).tolist()
        [[0, 1, 0], [0, 0, 0], [1, 0, 0], [0, 0, 1]]
        """
        direction, detector = self._detector_vectors(depth=0.0, height=0.0)
        return np.hstack([direction, detector])

    def grid(self, shape: tuple[int, ...] | None = None, voxel: tuple[float, ...] | None = None) -> Grid:
        rows, columns = self.detector_shape
        nz, ny, nx = shape or (rows, columns, columns)
        if nz != rows:
            raise DtomoError(f"In parallel beam slice k faces row k: the volume has {nz} slices for {rows} rows.")
        voxel = voxel or (self.pixel_size,)
        thickness = self.pixel_height or self.pixel_size
        if len(voxel) == 3 and not np.isclose(voxel[0], thickness, atol=0):
            raise DtomoError(f"In parallel beam a slice is one row thick, {thickness}, not {voxel[0]}.")
        # The middle one and the last one of three sizes, or else the only one.
        voxel_y = voxel[len(voxel) // 2]
        voxel_x = voxel[-1]
        return Grid((nz, ny, nx), (thickness, voxel_y, voxel_x))


class ConeBeam(CircularGeometry):
    """A point source and a flat detector that turn about the z axis. One row makes a fan beam.

    At angle θ the source is at source_to_axis · (sin θ, −cos θ). The ray from the source that meets the axis
    squarely lands in column `center` and row `center_row`. The default voxel is the pixel scaled to the axis,
    pixel_size · source_to_axis / source_to_detector.

    Parameters
    ----------
    angles_deg : array_like
        The angle θ of each view, in degrees. They may come in any order.
    detector_shape : (int, int)
        The detector's rows and columns.
    source_to_axis : float
        The distance from the source to the axis, in the unit of `pixel_size`.
    source_to_detector : float
        The distance from the source to the detector, which is at least `source_to_axis`.
    center : float, optional
        The 0-based column that the axis falls in. The default is the middle, (columns − 1) / 2.
    center_row : float, optional
        The 0-based row that is level with the source. The default is the middle, (rows − 1) / 2.
    pixel_size : float, default 1.0
        The side of a pixel, on the detector. Its unit is that of all lengths.
    shifts : array_like, optional
        How far `center` moves in each view, in pixels.

    Attributes
    ----------
    angles_deg, detector_shape, source_to_axis, source_to_detector, center, center_row, pixel_size, shifts
        The arguments, checked. Arrays are read-only copies.
    shape : (int, int, int)
        That of the projections: (view, row, column).
    magnification : float
        source_to_detector / source_to_axis.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> cone = dtomo.ConeBeam(np.arange(0, 360, 4), (16, 64), source_to_axis=200, source_to_detector=400)
    >>> cone.shape
    (90, 16, 64)
    >>> cone.magnification
    2.0
    """

    is_cone = True

    center: float

    def __init__(
        self,
        angles_deg: ArrayLike,
        detector_shape: ShapeLike,
        *,
        source_to_axis: float,
        source_to_detector: float,
        center: float | None = None,
        center_row: float | None = None,
        pixel_size: float = 1.0,
        shifts: ArrayLike | None = None,
    ) -> None:
        super().__init__(angles_deg, detector_shape, center, pixel_size, shifts)
        self.source_to_axis = positive_number("source_to_axis", source_to_axis)
        self.source_to_detector = positive_number("source_to_detector", source_to_detector)
        if self.source_to_detector < self.source_to_axis:
            raise DtomoError(
                f"source_to_detector ({source_to_detector:g}) is less than source_to_axis ({source_to_axis:g}), "
                "which puts the detector in front of the object. Are the two swapped?"
            )
        row = finite_array("center_row", self._middle_row if center_row is None else center_row)
        if row.ndim:
            raise DtomoError(f"center_row must be one number, not of shape {row.shape}.")
        self.center_row = float(row)

    @property
    def magnification(self) -> float:
        return self.source_to_detector / self.source_to_axis

    @property
    def _middle_row(self) -> float:
        rows, _ = self.detector_shape
        return (rows - 1) / 2

    @property
    def _detector_height(self) -> float:
        """The z of the detector's middle. The source is at z = 0."""
        return (self._middle_row - self.center_row) * self.pixel_size

    def keywords(self) -> dict[str, Keyword]:
        return super().keywords() | {
            "source_to_axis": self.source_to_axis,
            "source_to_detector": self.source_to_detector,
            "center_row": self.center_row,
        }

    def take_rows(self, rows: np.ndarray, step: float) -> Self:
        return super().take_rows(rows, step).replace(center_row=(self.center_row - rows[0]) / step)

    def windowed(self, rows: range, columns: range, binning: tuple[int, int]) -> Self:
        row_binning, _ = binning
        center_row = (self.center_row - rows.start - (row_binning - 1) / 2) / row_binning
        return super().windowed(rows, columns, binning).replace(center_row=center_row)

    def vectors(self) -> np.ndarray:
        """The geometry view by view, as `VectorGeometry` takes it.

        Returns
        -------
        numpy.ndarray
            Of shape (views, 12): the source, the middle of the detector, a column's step and a row's step, each
            as (x, y, z).

        Examples
        --------
        >>> import dtomo
        >>> cone = dtomo.ConeBeam([0], (4, 8), source_to_axis=20, source_to_detector=50)
        >>> cone.vectors().reshape(4, 3).astype(int).tolist()
        [[0, -20, 0], [0, 30, 0], [1, 0, 0], [0, 0, 1]]
        """
        axis_to_detector = self.source_to_detector - self.source_to_axis
        ahead, detector = self._detector_vectors(axis_to_detector, self._detector_height)
        source = -ahead * self.source_to_axis
        return np.hstack([source, detector])

    def grid(self, shape: tuple[int, ...] | None = None, voxel: tuple[float, ...] | None = None) -> Grid:
        rows, columns = self.detector_shape
        nz, ny, nx = shape or (rows, columns, columns)
        voxel_z, voxel_y, voxel_x = np.broadcast_to(voxel or self.pixel_at_axis, 3).tolist()
        axis_to_corner = float(np.hypot(ny * voxel_y, nx * voxel_x)) / 2
        if self.source_to_axis <= axis_to_corner:
            raise DtomoError(
                f"source_to_axis ({self.source_to_axis:g}) puts the source inside the volume, whose corners are "
                f"{axis_to_corner:g} from the axis. Distances and pixel_size ({self.pixel_size:g}) must share one unit."
            )
        z_middle = self._detector_height / self.magnification  # so that the volume's middle faces the detector's
        return Grid((nz, ny, nx), (voxel_z, voxel_y, voxel_x), z_middle)
