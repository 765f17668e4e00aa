import h5py
import numpy as np
import pytest
import zarr

import dtomo
from tests.scans.examples import TILTS, B, assert_reads, bead_series
from tests.support import HALF_TURN, counts_of


def test_any_hdf5_or_zarr_opens_with_its_paths(tmp_path):
    contents = {
        "a/one": counts_of(B),
        "a/two": counts_of(2 * B),
        "b/f": np.full((6, 64), 20_000),
        "b/d": np.full((3, 6, 64), 100),
        "c": np.radians(HALF_TURN),
    }
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.update(contents)
    for name, values in contents.items():
        zarr.create_array(tmp_path / "scan.zarr", name=name, data=values)
    for path in tmp_path.iterdir():
        with pytest.raises(dtomo.DtomoError, match=r"several stacks.*--data-path"):
            dtomo.open_scan(path)
        assert_reads(dtomo.open_scan(path, data_path="a/one", flats_path="b/f", darks_path="/b/d", angles_path="c"))


def test_nexus_without_a_definition(tmp_path):
    references = np.array([100, 20_000], np.uint16)[:, None, None] * np.ones((6, 64), np.uint16)
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file.create_group("entry").attrs["NX_class"] = "NXentry"
        file["entry/camera/data"] = np.concatenate([references, counts_of(B)])
        file["entry/camera/image_key"] = [2, 1] + [0] * 90
        file["entry/link_to_the_frames"] = h5py.SoftLink("/entry/camera/data")
        file["entry/diode/image_key"] = np.zeros(5)
        file["entry/diode/data"] = np.ones((5, 2, 2))
        file["entry/mirror/angle"] = np.full(92, 0.2)  # a motor that stands still
        file["entry/stage/rot"] = np.append([0, 0], HALF_TURN)
        file["entry/camera/x_pixel_size"] = 1.0  # a dummy, without a unit
    scan = dtomo.open_scan(tmp_path / "scan.nxs")
    assert_reads(scan)
    assert (scan.format, scan.unit) == ("NeXus HDF5", None)


def test_hyperspys_tilts_and_calibration(tmp_path):
    with h5py.File(tmp_path / "series.hspy", "w") as file:
        file["Experiments/series/data"] = bead_series().swapaxes(1, 2)
        file["Experiments/series/metadata/Tomography/tilts"] = TILTS[:, None]
        file.create_group("Experiments/series/axis-2").attrs.update(scale=3.25, units="nm")
    scan = dtomo.open_scan(tmp_path / "series.hspy")
    assert_reads(scan, bead_series(), TILTS)
    assert (scan.geometry.pixel_size, scan.unit) == (3.25, "nanometer")
