import struct

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import dtomo
from tests.scans.examples import B, assert_reads


def write_page_by_page(path, values):
    with tifffile.TiffWriter(path) as file:
        for page in values:
            file.write(page)


SINGLE_FILES = {
    "pages": tifffile.imwrite,
    "page by page": write_page_by_page,
    "compressed": lambda path, values: tifffile.imwrite(path, values, compression="lzw"),
    "imagej": lambda path, values: tifffile.imwrite(path, values, imagej=True, truncate=True, byteorder=">"),
    "npy": lambda path, values: (
        np.save(f"{path}.npy", np.asfortranarray(values)),
        path.with_suffix(".npy").rename(path),
    ),
    "mrc": lambda path, values: mrcfile.write(path, values),
}


@pytest.mark.parametrize("kind", SINGLE_FILES)
def test_single_files_are_known_by_content(tmp_path, kind):
    path = tmp_path / "scan"
    SINGLE_FILES[kind](path, B)
    assert_reads(dtomo.open_scan(path, angles="0:180", tilt_axis="vertical"))
    with pytest.raises(dtomo.DtomoError, match=r"no angles.*--angles"):
        dtomo.open_scan(path)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(dtomo.DtomoError, match="scan"):
        dtomo.open_scan(path, angles="0:180")


def test_an_absurd_header_is_refused(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", (10**6, 10**6, 10**6), "u2", chunks=(1, 8, 8))
    mrcfile.write(tmp_path / "scan.mrc", B)
    with open(tmp_path / "scan.mrc", "r+b") as file:
        file.write(struct.pack("<3i", 2**30, 2**30, 2**30))
    for path in tmp_path.iterdir():
        with pytest.raises(dtomo.DtomoError, match="beyond the limit"):
            dtomo.open_scan(path)


@pytest.mark.parametrize(("content", "message"), [(b"", "is empty"), (b"no scan at all", "not a scan in a format")])
def test_an_unknown_file_is_refused(tmp_path, content, message):
    (tmp_path / "scan.h5").write_bytes(content)
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.open_scan(tmp_path / "scan.h5")


def test_dataset_paths_are_only_for_trees(tmp_path):
    np.save(tmp_path / "scan.npy", B)
    for source in (tmp_path / "scan.npy", B):
        with pytest.raises(dtomo.DtomoError, match="Dataset paths are for HDF5 and Zarr"):
            dtomo.open_scan(source, data_path="frames")
