import struct

import fsspec
import mrcfile
import numpy as np
import pytest

import dtomo
from tests.scans.examples import TILTS, B, assert_reads
from tests.support import (
    M,
    disc_sinogram,
)


def test_mrc_in_signed_bytes_behind_a_vendors_header(tmp_path):
    values, tilts = (
        np.round(np.repeat(disc_sinogram(M), 9, axis=1)[:61] * 200 - 120).astype(np.int8),
        np.arange(-60, 61, 2),
    )
    header, extended = bytearray(1024), np.zeros((1024, 32), "<f4")
    header[:16], header[64:76], header[92:96] = (
        struct.pack("<4i", 64, 9, 61, 0),
        struct.pack("<3i", 1, 2, 3),
        struct.pack("<i", extended.nbytes),
    )
    extended[:61, 0], extended[:, 11] = tilts, 3e-9
    (tmp_path / "series.st").write_bytes(header + extended.tobytes() + values.tobytes())
    scan = dtomo.open_scan(tmp_path / "series.st")
    assert_reads(scan, values + 120.0, tilts)
    assert (scan.geometry.pixel_size, scan.unit) == (3, "nanometer")


AS_STORED = {"tilt_axis": "vertical", "signal": "line-integrals"}
SERIES = B[: len(TILTS)]


def write_mrc(path, values, mode, *, order="<", extended=b"", fields=()):
    """`fields` holds (offset, struct's code, value) for the rest of the header."""
    header = bytearray(1024)
    struct.pack_into(f"{order}4i", header, 0, *values.shape[::-1], mode)
    struct.pack_into(f"{order}3i", header, 64, 1, 2, 3)
    struct.pack_into(f"{order}i", header, 92, len(extended))
    for offset, code, value in fields:
        struct.pack_into(order + code, header, offset, value)
    path.write_bytes(header + extended + values.astype(values.dtype.newbyteorder(order)).tobytes())
    return path


def test_the_refined_tilts_and_the_cell_are_taken(tmp_path):
    mrcfile.write(tmp_path / "series.mrc", SERIES, voxel_size=2.5)
    np.savetxt(tmp_path / "series.rawtlt", TILTS)
    np.savetxt(tmp_path / "series.tlt", TILTS + 0.5)
    scan = dtomo.open_scan(tmp_path / "series.mrc", **AS_STORED)
    assert_reads(scan, SERIES, TILTS + 0.5)
    assert (scan.geometry.pixel_size, scan.unit) == (2.5, "angstrom")


@pytest.mark.parametrize("order", "<>")
def test_serialems_tilts_in_either_order_of_bytes(tmp_path, order):
    records = np.zeros((len(TILTS), 4), f"{order}i2")
    records[:, 0] = 100 * TILTS
    fields = [(104, "4s", b"SERI"), (128, "h", 8), (130, "h", 1)]
    path = write_mrc(tmp_path / "series.st", SERIES, 2, order=order, extended=records.tobytes(), fields=fields)
    scan = dtomo.open_scan(path, **AS_STORED)
    assert_reads(scan, SERIES, TILTS)
    assert scan.unit is None


@pytest.mark.parametrize("kind", [b"FEI1", b"FEI2"])
def test_feis_tilts_and_pixel_size(tmp_path, kind):
    records = np.zeros(len(TILTS), mrcfile.dtypes.get_ext_header_dtype(kind))
    records["Metadata size"] = records.itemsize
    records["Alpha tilt"] = TILTS
    records["Pixel size X"] = 4e-10
    with mrcfile.new(tmp_path / "series.mrc", SERIES) as file:
        file.set_extended_header(records)
        file.header.exttyp = kind
    scan = dtomo.open_scan(tmp_path / "series.mrc", **AS_STORED)
    assert_reads(scan, SERIES, TILTS)
    assert (scan.geometry.pixel_size, scan.unit) == (0.4, "nanometer")

    with mrcfile.open(tmp_path / "series.mrc", "r+") as file:
        file.voxel_size = 16.0  # as binning leaves it
    fsspec.filesystem("memory").pipe_file("/binned/series.mrc", (tmp_path / "series.mrc").read_bytes())
    scan = dtomo.open_scan("memory://binned/series.mrc", **AS_STORED)
    assert_reads(scan, SERIES, TILTS)
    assert (scan.geometry.pixel_size, scan.unit) == (16.0, "angstrom")


@pytest.mark.parametrize(("flags", "dtype"), [(0, np.uint8), (1, np.int8)])
def test_imods_bytes_are_unsigned_unless_it_says_so(tmp_path, flags, dtype):
    unsigned = np.round(np.repeat(disc_sinogram(M, TILTS), 2, axis=1) * 200)
    stored = (unsigned + np.iinfo(dtype).min).astype(dtype)
    path = write_mrc(tmp_path / "series.st", stored, 0, fields=[(152, "i", 1146047817), (156, "i", flags)])
    assert unsigned.max() > 127
    assert_reads(dtomo.open_scan(path, angles=TILTS), unsigned, TILTS)
