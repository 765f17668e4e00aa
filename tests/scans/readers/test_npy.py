import numpy as np
import pytest

import dtomo
from tests.scans.examples import B, assert_reads
from tests.support import HALF_TURN


@pytest.mark.parametrize("version", [(1, 0), (2, 0)])
@pytest.mark.parametrize("stored", [B, np.asfortranarray(B), B.astype(">f8")], ids=["rows", "columns", "big-endian"])
def test_every_layout_is_read_with_the_angles_beside_it(tmp_path, version, stored):
    with open(tmp_path / "scan.npy", "wb") as file:
        np.lib.format.write_array(file, stored, version)
    np.save(tmp_path / "angles.npy", HALF_TURN)
    assert_reads(dtomo.open_scan(tmp_path / "scan.npy", rows="1:4"), B[:, 1:4])


def test_a_scan_is_not_its_own_file_of_angles(tmp_path):
    np.save(tmp_path / "tilt_series.npy", B)
    with pytest.raises(dtomo.DtomoError, match="Found no angles"):
        dtomo.open_scan(tmp_path / "tilt_series.npy")
