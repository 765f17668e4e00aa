import h5py
import pytest
import zarr

import dtomo
from tests.scans.examples import B, assert_reads
from tests.support import HALF_TURN, write_exchange


def test_a_lost_chunk_of_a_zarr_scan_is_reported(tmp_path):
    zarr.create_array(tmp_path / "scan.zarr", data=B, chunks=(10, 6, 64), attributes={"theta": HALF_TURN.tolist()})
    assert not any("lacks" in note for note in dtomo.open_scan(tmp_path / "scan.zarr").notes)
    (tmp_path / "scan.zarr/c/3/0/0").unlink()
    assert any("lacks 1 of its chunks" in note for note in dtomo.open_scan(tmp_path / "scan.zarr").notes)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_array_has_its_angles_in_an_attribute(tmp_path, zarr_format):
    attributes = {"angles_deg": HALF_TURN.tolist()}
    zarr.create_array(tmp_path / "scan.zarr", data=B, attributes=attributes, zarr_format=zarr_format)
    assert_reads(dtomo.open_scan(tmp_path / "scan.zarr"))


def test_a_group_is_laid_out_like_data_exchange(tmp_path):
    with h5py.File(write_exchange(tmp_path / "scan.h5", B)) as file:
        for name, dataset in file["exchange"].items():
            zarr.create_array(tmp_path / "scan.zarr", name=f"exchange/{name}", data=dataset[()])
    scan = dtomo.open_scan(tmp_path / "scan.zarr")
    assert_reads(scan)
    assert scan.format == "Data Exchange Zarr"
