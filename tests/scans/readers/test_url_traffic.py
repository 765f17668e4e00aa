"""How many bytes a scan at a URL costs."""

import fsspec
import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from fsspec.implementations.local import LocalFileSystem
from fsspec.spec import AbstractBufferedFile

import dtomo
from tests.scans.instruments import values_of

VALUES = np.random.default_rng(0).random((40, 128, 256), np.float32)
HEADERS = 150_000  # bytes
FETCHED = []


class CountedFile(AbstractBufferedFile):
    """With fsspec's own caches, as a file on S3 has them."""

    def _fetch_range(self, start, end):
        with open(self.path, "rb") as file:
            file.seek(start)
            content = file.read(end - start)
        FETCHED.append(len(content))
        return content


class CountedFiles(LocalFileSystem):
    protocol = "counted"

    @classmethod
    def _strip_protocol(cls, path):
        return LocalFileSystem._strip_protocol(path.removeprefix("counted://"))

    def _open(self, path, mode="rb", **options):
        return CountedFile(self, self._strip_protocol(path), mode, **options)


fsspec.register_implementation("counted", CountedFiles, clobber=True)


def write_hdf5(path, **layout):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=VALUES, **layout)


def write_folder(path):
    path.mkdir()
    for number, image in enumerate(VALUES):
        tifffile.imwrite(path / f"{number}.tif", image)


def write_npy(path):
    with open(path, "wb") as file:
        np.save(file, VALUES)


WRITERS = {
    "hdf5": write_hdf5,
    "hdf5 in chunks": lambda path: write_hdf5(path, chunks=(1, 32, 256), compression="lzf"),
    "pages": lambda path: tifffile.imwrite(path, VALUES),
    "compressed pages": lambda path: tifffile.imwrite(path, VALUES, compression="zstd", rowsperstrip=16),
    "imagej": lambda path: tifffile.imwrite(path, VALUES, imagej=True, truncate=True),
    "folder": write_folder,
    "npy": write_npy,
    "mrc": lambda path: mrcfile.write(path, VALUES),
    "fits": lambda path: pytest.importorskip("astropy.io.fits").writeto(path, VALUES),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_only_what_is_needed_is_fetched(tmp_path, kind):
    WRITERS[kind](tmp_path / "scan")
    options = {"geometry": dtomo.ParallelBeam(np.arange(40), (128, 256)), "signal": "transmission"}
    for rows in (slice(0, 128), slice(32, 64)):
        FETCHED.clear()
        scan = dtomo.open_scan(f"counted://{tmp_path}/scan", rows=rows, **options)
        assert sum(FETCHED) < HEADERS
        FETCHED.clear()
        np.testing.assert_allclose(
            np.exp(-values_of(scan))[VALUES[:, rows] > 0.01], VALUES[:, rows][VALUES[:, rows] > 0.01], atol=1e-5
        )
        assert VALUES[:, rows].nbytes / 2 < sum(FETCHED) < 1.1 * VALUES[:, rows].nbytes + HEADERS
        FETCHED.clear()
        scan.frames.read([30], rows)
        assert sum(FETCHED) < 1.1 * VALUES[30, rows].nbytes + HEADERS / 4
