"""A scan of any shape, described view by view."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_checks import finite_array
from dtomo.array_types import ShapeLike
from dtomo.errors import DtomoError, one_of, shape_of
from dtomo.geometry.circular import ConeBeam, Keyword
from dtomo.geometry.grid import Grid

EDGE_ON = 1e-9  # the sine of the angle below which rays count as lying in the detector's plane


class _ViewVectors(NamedTuple):
    """The four vectors of all views, each of shape (views, 3)."""

    source: np.ndarray  # or, for parallel rays, their direction
    middle: np.ndarray
    column_step: np.ndarray
    row_step: np.ndarray


class VectorGeometry:
    """A scan with a flat detector, described view by view: a helix, laminography or a tilted detector.

    Pixel (r, c) of a view lies at middle + (c − (columns − 1) / 2) · column_step + (r − (rows − 1) / 2) · row_step.
    The volume is centred on the origin. This geometry is slower than the circular ones, and has no FBP.

    Parameters
    ----------
    vectors : array_like
        One row of 12 numbers a view, in the order of ASTRA's `cone_vec` and `parallel3d_vec`. They are four
        (x, y, z) vectors: the source, or for `beam="parallel"` the rays' direction; the middle of the detector;
        the step from one column to the next; and the step from one row to the next.
    detector_shape : (int, int)
        The detector's rows and columns.
    beam : {"cone", "parallel"}, default "cone"
        Whether the rays come from a point or are parallel.

    Attributes
    ----------
    detector_shape, beam
        The arguments, checked.
    shape : (int, int, int)
        That of the projections: (view, row, column).
    pixel_size : float
        The mean length of a column's step.
    magnification : float
        For a cone, the mean distance from source to detector over that from source to z axis, both in the
        xy plane. Otherwise 1. The default voxel is pixel_size / magnification.

    Examples
    --------
    A helix is a circular scan whose source and detector rise as they turn.

    >>> import numpy as np
    >>> import dtomo
    >>> cone = dtomo.ConeBeam(np.arange(0, 360, 4), (16, 64), source_to_axis=200, source_to_detector=400)
    >>> helix = cone.vectors()
    >>> helix[:, [2, 5]] += np.linspace(-8, 8, 90)[:, None]
    >>> dtomo.VectorGeometry(helix, (16, 64))
    VectorGeometry(90 views, detector_shape=(16, 64), beam='cone')
    """

    # The vectors say it all, so there are no angles or axis to report, and none to search for.
    circular: None = None
    angles_deg: None = None
    center: None = None
    center_given = True
    pixel_height: None = None
    unit: str | None = None  # of its lengths, if it is a scan's

    def __init__(self, vectors: ArrayLike, detector_shape: ShapeLike, *, beam: str = "cone") -> None:
        self._vectors = finite_array("vectors", vectors)
        if self._vectors.ndim != 2 or self._vectors.shape[1] != 12 or not len(self._vectors):
            raise DtomoError(f"vectors must have the shape (views, 12), not {self._vectors.shape}.")
        rows, columns = shape_of("detector_shape", detector_shape, (2,))
        self.detector_shape: tuple[int, int] = rows, columns
        self.center_row = (rows - 1) / 2
        self.beam = one_of("beam", beam, ("cone", "parallel"))

        source, middle, column_step, row_step = self._split()
        central_ray = middle - source if self.is_cone else source
        _require_crossing(central_ray, np.cross(column_step, row_step))
        self.pixel_size = float(np.linalg.norm(column_step, axis=1).mean())
        self.magnification = _mean_magnification(source, central_ray) if self.is_cone else 1.0
        self.pixel_at_axis = self.pixel_size / self.magnification

    def _split(self) -> _ViewVectors:
        return _ViewVectors(*self._vectors.reshape(-1, 4, 3).swapaxes(0, 1))

    @property
    def is_cone(self) -> bool:
        return self.beam == "cone"

    @property
    def views(self) -> int:
        """The number of projections."""
        return len(self._vectors)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the projections: (view, row, column)."""
        return (self.views, *self.detector_shape)

    @property
    def view_ranks(self) -> np.ndarray:
        """There are no angles to sort by, so the views keep their order."""
        return np.arange(self.views)

    def keywords(self) -> dict[str, Keyword]:
        """What the constructor takes to make this geometry again."""
        return {"vectors": self._vectors, "detector_shape": self.detector_shape, "beam": self.beam}

    def vectors(self) -> np.ndarray:
        """The vectors that the geometry was made from.

        Returns
        -------
        numpy.ndarray
            Read-only, of shape (views, 12).

        Examples
        --------
        >>> import dtomo
        >>> view = [0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]
        >>> dtomo.VectorGeometry([view], (4, 8), beam="parallel").vectors().shape
        (1, 12)
        """
        return self._vectors

    def take_views(self, views: slice | list[int] | np.ndarray) -> Self:
        """The geometry of some of the views."""
        return type(self)(self._vectors[views], self.detector_shape, beam=self.beam)

    def take_rows(self, rows: np.ndarray, step: float) -> Self:
        """The geometry of a detector whose rows have their middles at these `rows`, which are `step` apart."""
        source, middle, column_step, row_step = self._split()
        middle = middle + row_step * (rows.mean() - self.center_row)
        vectors = np.hstack([source, middle, column_step, row_step * step])
        return type(self)(vectors, (len(rows), self.detector_shape[1]), beam=self.beam)

    def reversed(self) -> Self:
        """Each view at the opposite of its angle about the z axis, which the place of its source gives."""
        angles = np.arctan2(self._vectors[:, 0], -self._vectors[:, 1])
        return type(self)(turned_about_z(self._vectors, -2 * angles), self.detector_shape, beam=self.beam)

    def windowed(self, rows: range, columns: range, binning: tuple[int, int]) -> Self:
        """The geometry of part of the detector, with pixels binned by (rows, columns)."""
        source, middle, column_step, row_step = self._split()
        all_rows, all_columns = self.detector_shape
        row_binning, column_binning = binning
        # The detector's middle moves to that of the window.
        middle = middle + row_step * (rows.start + rows.stop - all_rows) / 2
        middle = middle + column_step * (columns.start + columns.stop - all_columns) / 2
        vectors = np.hstack([source, middle, column_step * column_binning, row_step * row_binning])
        shape = len(rows) // row_binning, len(columns) // column_binning
        return type(self)(vectors, shape, beam=self.beam)

    def grid(self, shape: tuple[int, ...] | None = None, voxel: tuple[float, ...] | None = None) -> Grid:
        """The volume's grid, with the defaults for what is None. `voxel` holds one size, or (z, y, x)."""
        rows, columns = self.detector_shape
        nz, ny, nx = shape or (rows, columns, columns)
        voxel_z, voxel_y, voxel_x = np.broadcast_to(voxel or self.pixel_at_axis, 3).tolist()
        if self.is_cone:
            sources = self._split().source
            half_sides = np.array([nx * voxel_x, ny * voxel_y, nz * voxel_z]) / 2
            inside = (abs(sources) < half_sides).all(axis=1)
            if inside.any():
                view = np.flatnonzero(inside)[0]
                raise DtomoError(f"The source of view {view}, at {sources[view].tolist()}, is inside the volume.")
        return Grid((nz, ny, nx), (voxel_z, voxel_y, voxel_x))

    def __repr__(self) -> str:
        return f"VectorGeometry({self.views} views, detector_shape={self.detector_shape}, beam={self.beam!r})"


def _require_crossing(central_ray: np.ndarray, normal: np.ndarray) -> None:
    """Refuse a view whose central ray is square to the detector's normal."""
    facing = np.einsum("vi,vi->v", central_ray, normal)
    edge_on = abs(facing) <= EDGE_ON * np.linalg.norm(central_ray, axis=1) * np.linalg.norm(normal, axis=1)
    if edge_on.any():
        raise DtomoError(
            f"In view {np.flatnonzero(edge_on)[0]} the rays do not cross the detector: one of its four vectors "
            "is zero, its two steps are parallel, or the rays lie in its plane."
        )


def _mean_magnification(source: np.ndarray, central_ray: np.ndarray) -> float:
    """The magnification from distances in the xy plane. A cone that looks along z has none, and gets 1."""
    to_axis = np.hypot(source[:, 0], source[:, 1]).mean()
    to_detector = np.hypot(central_ray[:, 0], central_ray[:, 1]).mean()
    if to_axis == 0 or to_detector == 0:
        return 1.0
    return float(to_detector / to_axis)


def turned_about_z(vectors: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Each view's four vectors, turned about the z axis by its angle in radians."""
    x, y, z = np.moveaxis(vectors.reshape(-1, 4, 3), 2, 0)
    cos = np.cos(angles)[:, None]
    sin = np.sin(angles)[:, None]
    return np.stack([x * cos - y * sin, x * sin + y * cos, z], axis=2).reshape(-1, 12)


def with_tilted_axis(cone: ConeBeam, tilt_deg: float, roll_deg: float) -> VectorGeometry:
    """The cone with an axis that, as the row grows, nears the source by the tilt and moves across by the roll."""
    from scipy.spatial.transform import Rotation

    # At angle zero the volume's axes are the instrument's. Seen from a tilted object, the instrument tilts back.
    standing_still = cone.replace(angles_deg=np.zeros(cone.views)).vectors()
    tilt = Rotation.from_euler("xy", [tilt_deg, roll_deg], degrees=True)
    tilted_back = tilt.inv().apply(standing_still.reshape(-1, 3)).reshape(-1, 12)
    return VectorGeometry(turned_about_z(tilted_back, np.radians(cone.angles_deg)), cone.detector_shape)
