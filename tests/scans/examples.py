"""Data and checks that the tests of scans share."""

import numpy as np
import tifffile

from tests.support import HALF_TURN, unlike_slices

B = unlike_slices(6)


PAGANIN = {"paganin": 100.0, "energy": 12.39842, "propagation_distance": 0.01, "pixel_size": 1.0, "unit": "um"}


TILTS = np.arange(-60, 61, 2.0)


BEADS = [(12, 6, -14, 1.0), (-15, -4, 9, 2.0), (5, -11, 17, 3.0), (-3, 13, -3, 4.0)]  # x, y, z, brightness


def assert_reads(scan, wanted=B, angles=HALF_TURN, tolerance=1e-3):
    np.testing.assert_allclose(scan.sinogram.compute(), wanted, atol=tolerance)
    np.testing.assert_allclose(scan.geometry.angles_deg, angles, atol=1e-4)


def bead_series(shifts=None):
    line, theta = np.arange(64) - 31.5, np.radians(TILTS)[:, None, None]
    down, across = (0, 0) if shifts is None else shifts.T[:, :, None, None]
    spots = (
        v
        * np.exp(-((line - across - x * np.cos(theta) - y * np.sin(theta)) ** 2 + (line[:, None] - down - z) ** 2) / 5)
        for x, y, z, v in BEADS
    )
    return sum(spots).astype(np.float32)


def write_images(folder, names, images):
    for name, image in zip(names, images, strict=True):
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / name, image)
