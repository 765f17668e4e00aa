import h5py
import numpy as np
import pytest
import scipy.io

import dtomo
from tests.scans.examples import B, assert_reads
from tests.support import HALF_TURN


def test_a_helsinki_file(tmp_path):
    parameters = {
        "angles": HALF_TURN,
        "distanceSourceOrigin": 400,
        "distanceSourceDetector": 550,
        "pixelSize": 0.05,
        "pixelSizePost": 0.2,
    }
    scipy.io.savemat(tmp_path / "scan.mat", {"CtDataFull": {"sinogram": B[:, 0], "parameters": parameters}})
    scan = dtomo.open_scan(tmp_path / "scan.mat")
    assert_reads(scan, B[:, :1])
    assert (scan.geometry.pixel_size, scan.geometry.source_to_axis) == (0.2, 400)


def write_version_5(path, sinogram, parameters):
    scipy.io.savemat(path, {"CtData": {"sinogram": sinogram, "parameters": parameters}})


def write_version_7_3(path, sinogram, parameters):
    """HDF5 behind MATLAB's header, in which every value is a matrix with its axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["CtData/sinogram"] = sinogram.T
        for name, value in parameters.items():
            file[f"CtData/parameters/{name}"] = np.atleast_2d(value).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("write", [write_version_5, write_version_7_3])
@pytest.mark.parametrize(("stored", "wanted"), [(B[:, 0], B[:, :1]), (B.transpose(2, 0, 1), B)], ids=["fan", "cone"])
def test_both_versions_hold_fans_and_cones(tmp_path, write, stored, wanted):
    parameters = {
        "angles": HALF_TURN,
        "distanceSourceOrigin": 400.0,
        "distanceSourceDetector": 550.0,
        "pixelSize": 0.05,
        "binningPost": 4.0,
    }
    write(tmp_path / "scan.mat", stored, parameters)
    scan = dtomo.open_scan(tmp_path / "scan.mat")
    assert_reads(scan, wanted)
    cone = scan.geometry
    assert (cone.source_to_axis, cone.source_to_detector, cone.pixel_size) == (400, 550, 0.2)
    assert scan.unit == "millimeter"


@pytest.mark.parametrize("write", [write_version_5, write_version_7_3])
def test_missing_parameters_are_named(tmp_path, write):
    write(tmp_path / "scan.mat", B[:, 0], {"angles": HALF_TURN, "distanceSourceOrigin": 400.0})
    with pytest.raises(dtomo.DtomoError, match="lack distanceSourceDetector"):
        dtomo.open_scan(tmp_path / "scan.mat")
