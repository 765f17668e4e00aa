import numpy as np
import pytest

import dtomo
from tests.support import relative

ANGLES = np.arange(0, 180, 20.0)


def blobs(roll_deg, rows=40, columns=56):
    """Exact views of smooth blobs, on a detector that is turned about its middle."""
    row, column = np.mgrid[:rows, :columns] - (np.array([rows, columns])[:, None, None] - 1) / 2
    cos, sin = np.cos(np.radians(roll_deg)), np.sin(np.radians(roll_deg))
    across, along = column * cos - row * sin, row * cos + column * sin
    theta = np.radians(ANGLES)[:, None, None]
    return sum(
        np.exp(-((across - x * np.cos(theta) - y * np.sin(theta)) ** 2 + (along - z) ** 2) / 12)
        for x, y, z in [(12, 3, -8), (-5, 14, 7), (0, 0, 9)]
    ).astype(np.float32)


@pytest.mark.parametrize("roll", [-3, 0.4, 30])
def test_a_given_roll_is_undone(roll):
    assert relative(dtomo.open_scan(blobs(roll), angles=ANGLES, roll=roll).sinogram, blobs(0)) < 0.02


@pytest.mark.parametrize("roll", [-4, 40])
def test_bands_of_rows_join_to_the_whole(roll, random):
    scan = dtomo.open_scan(random.random((9, 40, 56)), angles=ANGLES, roll=roll, bin=2, rows="2:38", columns="4:")
    bands = [scan.read(slice(0, 9), slice(row, row + 1)) for row in range(18)]
    np.testing.assert_array_equal(np.concatenate(bands, axis=1), scan.read(slice(0, 9), slice(0, 18)))


@pytest.mark.parametrize("chunks", [(1, 2048, 2048), (1800, 1, 2048), (64, 64, 2048)])
def test_a_piece_of_a_large_leaning_scan_stays_within_its_budget(chunks):
    import dask.array as da

    frames = da.zeros((1800, 2048, 2048), dtype="f4", chunks=chunks)
    scan = dtomo.open_scan(frames, angles="0:180", signal="line-integrals", roll=1)
    views, rows = scan.piece(1 << 26)
    read = scan.rows_to_read(slice(0, rows) if rows == 2048 else slice(500, 500 + rows))
    assert 4 * views * (read.stop - read.start) * 2048 <= 1.1 * (1 << 26)
    assert read.stop - read.start < 2 * rows


@pytest.mark.parametrize("roll", [60, float("nan"), "auto", True])
def test_what_is_no_roll_is_refused(roll):
    with pytest.raises(dtomo.DtomoError, match="roll must be an angle"):
        dtomo.open_scan(blobs(0), angles=ANGLES, roll=roll)
