import h5py
import hdf5plugin
import numpy as np
import pytest

import dtomo
from tests.scans.examples import B, assert_reads
from tests.support import HALF_TURN, counts_of, write_exchange


@pytest.mark.parametrize("compression", [hdf5plugin.Bitshuffle(), hdf5plugin.LZ4()])
def test_workers_read_compressed_frames(tmp_path, client, compression):
    scan = dtomo.open_scan(write_exchange(tmp_path / "scan.h5", B, chunks=(1, 6, 64), **compression))
    np.testing.assert_array_equal(
        client.compute(scan.sinogram).result(), dtomo.open_scan(write_exchange(tmp_path / "plain.h5", B)).sinogram
    )


def test_flats_come_from_another_scan_that_keeps_its_rows_first(tmp_path):
    path = write_exchange(tmp_path / "scan.h5", B)
    with h5py.File(path, "r+") as file:
        for name in ("exchange/data", "exchange/data_white", "exchange/data_dark"):
            values = file.pop(name)[()].swapaxes(0, 1)
            file[name] = values
        file["exchange/data"].attrs["axes"], file["exchange/x_flipped"] = "y:theta:x", True
    scan = dtomo.open_scan(path)
    assert_reads(scan, B, HALF_TURN + 180)  # a mirrored view is the opposite one
    assert any("x_flipped" in note for note in scan.notes)
    assert_reads(dtomo.open_scan(counts_of(B), angles=HALF_TURN, flats=path, darks=path))


def test_frames_references_angles_and_the_pixel_are_found(tmp_path):
    path = write_exchange(tmp_path / "scan.h5", B, np.radians(HALF_TURN))
    with h5py.File(path, "r+") as file:
        file["exchange/theta"].attrs["units"] = "rad"
        file["measurement/detector/actual_pixel_size_x"] = 0.65
        file["measurement/detector/actual_pixel_size_x"].attrs["units"] = "microns"
    scan = dtomo.open_scan(path)
    assert_reads(scan)
    assert (scan.format, scan.signal) == ("Data Exchange HDF5", "counts")
    assert (scan.geometry.pixel_size, scan.unit) == (0.65, "micrometer")


def test_angles_of_a_wrong_length_are_reported(tmp_path):
    with pytest.raises(dtomo.DtomoError, match=r"theta has 89 angles.*90 images"):
        dtomo.open_scan(write_exchange(tmp_path / "scan.h5", B, HALF_TURN[:-1]))
