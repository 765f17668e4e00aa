"""The data of the pinned runs.

They are stored and not computed, since a store holds digests of its inputs, and a cosine's last bit depends on the
processor. The first release's fixtures hold them for all releases.
"""

import h5py
import numpy as np
import scipy.sparse

import dtomo
from tests import support
from tests.release.snapshots import FIRST

SMALL_ANGLES = np.arange(18) * 10.0
SMALL_DETECTOR = (2, 16)
SMALL_CENTER = 7.75

WIDE_ANGLES = np.arange(60) * 3.0
WIDE_DETECTOR = (2, 40)
WIDE_CENTER = 20.75

CONE_ANGLES = np.arange(18) * 20.0
CONE_DETECTOR = (4, 12)
SOURCE_TO_AXIS = 60.0
SOURCE_TO_DETECTOR = 120.0

FLAT = 20_000
DARK = 100

IMAGE_SHAPE = (6, 6)
RAYS_PER_VIEW = 8
VIEWS = 8


def array(name):
    """A copy, so that no run can spoil the next one's data."""
    return FIRST.arrays("inputs")[name].copy()


def true_volume(detector_shape):
    """The discs of which the small and the wide scan are the exact projections, with 2% of noise."""
    rows, columns = detector_shape
    slices = []
    for row in range(rows):
        body = (0, 0, 0.35 * columns, 0.04)
        lump = (0.1 * columns, 0.1 * columns * row, 0.12 * columns, 0.06)
        slices.append(support.disc_image([body, lump], columns, fine=16))
    return np.stack(slices)


def faulty_counts():
    """The wide scan, with a view in which the beam was blocked."""
    counts = array("wide_counts")
    counts[17] = DARK
    return counts


def parallel_geometry():
    return dtomo.ParallelBeam(SMALL_ANGLES, SMALL_DETECTOR, center=SMALL_CENTER)


def cone_geometry():
    return dtomo.ConeBeam(
        CONE_ANGLES,
        CONE_DETECTOR,
        source_to_axis=SOURCE_TO_AXIS,
        source_to_detector=SOURCE_TO_DETECTOR,
        center=5.5,
    )


def vector_geometry():
    return dtomo.VectorGeometry(array("cone_vectors"), CONE_DETECTOR, beam="cone")


def tall_matrix():
    """Sparse and non-negative, in several blocks. Its right-hand side is `b`, and its solution `x`."""
    return dtomo.matrix(
        scipy.sparse.csr_array(array("tall")),
        block_rows=32,
        rays_per_view=RAYS_PER_VIEW,
        image_shape=IMAGE_SHAPE,
    )


def ray_matrix():
    """Its right-hand side is `travel_times`."""
    return dtomo.ray_matrix(array("starts"), array("ends"), IMAGE_SHAPE, cell_size=0.5, rays_per_view=RAYS_PER_VIEW)


def blur():
    """Its right-hand side is `x`."""
    psf = np.outer([1, 6, 1], [1, 5, 2]) / 64
    return dtomo.blur(psf, IMAGE_SHAPE, boundary="neumann")


def references(value, detector_shape):
    """Two flats or darks."""
    return np.full((2, *detector_shape), value, np.uint16)


def write_scan(path, counts=None):
    """The wide scan as a Data Exchange file."""
    with h5py.File(path, "w") as file:
        file["exchange/data"] = array("wide_counts") if counts is None else counts
        file["exchange/data_white"] = references(FLAT, WIDE_DETECTOR)
        file["exchange/data_dark"] = references(DARK, WIDE_DETECTOR)
        file["exchange/theta"] = WIDE_ANGLES
    return path
