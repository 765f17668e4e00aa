import struct

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr

import dtomo
from tests.support import HALF_TURN, M, counts_of, disc_image, disc_sinogram, relative, unlike_slices, write_exchange

B = unlike_slices(6)


def assert_reads(scan, wanted=B, angles=HALF_TURN, tolerance=1e-3):
    np.testing.assert_allclose(scan.sinogram.compute(), wanted, atol=tolerance)
    np.testing.assert_allclose(scan.geometry.angles_deg, angles, atol=1e-4)


def write_nexus(path, keys, frames, angles):
    with h5py.File(path, "w") as file:
        file["entry/definition"] = "NXtomo"
        file["entry/instrument/detector/image_key"], file["entry/sample/rotation_angle"] = keys, angles
        if isinstance(frames, h5py.VirtualLayout):
            file.create_virtual_dataset("entry/instrument/detector/data", frames)
        else:
            file["entry/instrument/detector/data"] = frames
    return path


@pytest.mark.parametrize("dtype", [int, float])
def test_image_keys_sort_the_frames_and_flats_are_interpolated(tmp_path, dtype):
    keys = np.array([2, 2, 1, 1, 0, 0, 3, 0, 0, 1, 1], dtype)
    levels = np.array([0, 0, 1000, 1000, 1100 / 2, 1300 / 2, 7, 1500 / 2, 1700 / 2, 1800, 1800]) + 100
    scan = dtomo.open_scan(
        write_nexus(tmp_path / "scan", keys, levels[:, None, None] * np.ones((2, 8)), np.arange(11) * 20.0)
    )
    assert_reads(scan, np.full((4, 2, 8), np.log(2)), [80, 100, 140, 160], 1e-6)


def test_frames_in_other_files_are_followed_and_missed(tmp_path):
    layout = h5py.VirtualLayout(B.shape, B.dtype)
    for half in (0, 1):
        with h5py.File(tmp_path / f"part{half}.h5", "w") as file:
            file["frames"], file["all"] = B[45 * half :][:45], B
        layout[45 * half : 45 * half + 45] = h5py.VirtualSource(f"part{half}.h5", "frames", (45, 6, 64))
    masters = [
        write_nexus(tmp_path / f"{k}.nxs", np.zeros(90), frames, HALF_TURN)
        for k, frames in enumerate((layout, h5py.ExternalLink("part1.h5", "all")))
    ]
    for master in masters:
        assert_reads(dtomo.open_scan(master))
    (tmp_path / "part1.h5").unlink()
    for master in masters:
        with pytest.raises(dtomo.DtomoError, match=r"part1.h5.*missing"):
            dtomo.open_scan(master)


def test_a_scan_of_the_nxtomo_package_needs_no_flags(tmp_path):
    nxtomo, pint = pytest.importorskip("nxtomo"), pytest.importorskip("pint")
    units, written = pint.get_application_registry(), nxtomo.NXtomo()
    references = np.array([100, 20_000], np.uint16)[:, None, None] * np.ones((2, 64), np.uint16)
    written.instrument.detector.data = np.concatenate(
        [references, counts_of(np.repeat(disc_sinogram(M, center=33), 2, axis=1))]
    )
    written.instrument.detector.image_key_control = [2, 1] + [0] * 90
    written.instrument.detector.x_pixel_size = written.instrument.detector.y_pixel_size = 2 * units.micrometer
    written.sample.rotation_angle = np.append([0, 0], HALF_TURN) * units.degree
    written.save(str(tmp_path / "scan.nx"), "entry")
    result = dtomo.reconstruct(tmp_path / "scan.nx")
    assert relative(np.asarray(result.x[0]), disc_image(M) / 2) < 0.1
    assert result.record["unit"] == "micrometer"


@pytest.mark.parametrize("compression", [hdf5plugin.Bitshuffle(), hdf5plugin.LZ4()])
def test_workers_read_compressed_frames(tmp_path, client, compression):
    scan = dtomo.open_scan(write_exchange(tmp_path / "scan.h5", B, chunks=(1, 6, 64), **compression))
    np.testing.assert_array_equal(
        client.compute(scan.sinogram).result(), dtomo.open_scan(write_exchange(tmp_path / "plain.h5", B)).sinogram
    )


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


def test_a_tiff_folder_is_counted_and_its_gap_is_named(tmp_path):
    for number, image in enumerate(counts_of(B[:12]), 1):
        tifffile.imwrite(tmp_path / f"p{number}.{'TIF' if number == 3 else 'tif'}", image)
    tifffile.imwrite(tmp_path / "flat_1.tif", np.full((6, 64), 20_000, np.float32))
    (tmp_path / "darks").mkdir()
    tifffile.imwrite(tmp_path / "darks/1.tif", np.full((2, 6, 64), 100, np.uint16), photometric="minisblack")
    for litter in ("Thumbs.db", "._p1.tif"):
        (tmp_path / litter).write_bytes(b"\0\5\26\7")
    np.savetxt(tmp_path / "angles.txt", HALF_TURN[:12])
    assert_reads(dtomo.open_scan(tmp_path), B[:12], HALF_TURN[:12])
    assert_reads(
        dtomo.open_scan(tmp_path / "p*", flats=tmp_path / "flat_1.tif", darks=tmp_path / "darks"),
        B[:12],
        HALF_TURN[:12],
    )
    (tmp_path / "p7.tif").unlink()
    for angles in (None, "0:180"):
        with pytest.raises(dtomo.DtomoError, match=r"gap: p7.tif"):
            dtomo.open_scan(tmp_path, angles=angles)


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


def test_a_single_image_is_a_sinogram(tmp_path):
    tifffile.imwrite(tmp_path / "sino.tif", B[:, 0])
    tifffile.imwrite(tmp_path / "flat_of_another_scan.tif", np.ones((5, 7), np.float32))
    assert_reads(dtomo.open_scan(tmp_path / "sino.tif", angles="0:178", endpoint=True), B[:, :1])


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


def test_an_absurd_header_is_refused(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", (10**6, 10**6, 10**6), "u2", chunks=(1, 8, 8))
    mrcfile.write(tmp_path / "scan.mrc", B)
    with open(tmp_path / "scan.mrc", "r+b") as file:
        file.write(struct.pack("<3i", 2**30, 2**30, 2**30))
    for path in tmp_path.iterdir():
        with pytest.raises(dtomo.DtomoError, match="beyond the limit"):
            dtomo.open_scan(path)


@pytest.mark.parametrize(
    ("values", "signal"),
    [(counts_of(B, dark=0), "counts"), (np.exp(-B), "transmission"), (B, "line-integrals"), (-B, "line-integrals")],
)
def test_without_flats_the_values_tell_what_they_are(tmp_path, values, signal):
    np.save(tmp_path / "scan.npy", values)
    scan = dtomo.open_scan(tmp_path / "scan.npy", angles="0:180")
    assert scan.signal == signal
    assert relative(abs(scan.sinogram.compute()), abs(B)) < 0.01


def test_values_that_do_not_tell_get_a_message(tmp_path, random):
    np.save(tmp_path / "scan.npy", random.normal(1000, 50, B.shape))
    with pytest.raises(dtomo.DtomoError, match="--signal"):
        dtomo.open_scan(tmp_path / "scan.npy", angles="0:180")


def write_images(folder, names, images):
    for name, image in zip(names, images, strict=True):
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / name, image)


@pytest.mark.parametrize(
    "numbers",
    [
        "_-20 _-10 _0 _10 _20",
        "-3.5 -3.25 +0.0 +2.0 +10.0",
        "_0 _0.25 _0.5 _1 _1.5",
        "-1 -2 -3 -4 -5",
        "1.8 1.9 1.10 1.11 1.12",
    ],
)
def test_names_may_hold_signs_and_fractions(tmp_path, numbers):
    write_images(tmp_path, [f"tilt{number}.tif" for number in numbers.split()], B[:5])
    for source in (tmp_path, tmp_path / "tilt*"):
        assert_reads(dtomo.open_scan(source, angles=HALF_TURN[:5] * 9), B[:5], HALF_TURN[:5] * 9)


@pytest.mark.parametrize(
    ("series", "own", "foreign"),
    [
        ("b_proj_", ["b_flat_1", "b_flat_2"], ["a_flat_1"]),
        ("scan_2_", ["scan_2_flat_1", "scan_2_flat_2"], ["scan_1_flat_2"]),
        ("pine/p", ["flats_before/1", "FlatField2/1"], ["white_oak/1", "flatworm/1", "dark_chocolate/1"]),
        ("pine/p", ["pine_flats/1", "flat_pine_end/1"], ["oak_flats/1"]),
    ],
)
def test_another_scans_flats_are_left_alone(tmp_path, series, own, foreign):
    write_images(tmp_path, [f"{series}{k:03d}.tif" for k in range(90)], counts_of(B, dark=0))
    levels = [19_000, 21_000] + [15_000] * len(foreign)
    write_images(tmp_path, [f"{name}.tif" for name in own + foreign], [np.full((6, 64), v, np.uint16) for v in levels])
    (tmp_path / "triangle_notes.txt").write_text("1 2 3")
    np.savetxt(tmp_path / "angles.txt", HALF_TURN)
    assert_reads(dtomo.open_scan(tmp_path / f"{series}0*"))
    assert not any("Flats" in note for note in dtomo.open_scan(tmp_path / f"{series}0*", flats=20_000).notes)


def test_flats_come_from_another_scan_that_keeps_its_rows_first(tmp_path):
    path = write_exchange(tmp_path / "scan.h5", B)
    with h5py.File(path, "r+") as file:
        for name in ("exchange/data", "exchange/data_white", "exchange/data_dark"):
            values = file.pop(name)[()].swapaxes(0, 1)
            file[name] = values
        file["exchange/data"].attrs["axes"], file["exchange/x_flipped"] = "y:theta:x", True
    scan = dtomo.open_scan(path)
    assert_reads(scan)
    assert any("x_flipped" in note for note in scan.notes)
    assert_reads(dtomo.open_scan(counts_of(B), angles=HALF_TURN, flats=path, darks=path))


def test_a_lost_chunk_of_a_zarr_scan_is_reported(tmp_path):
    zarr.create_array(tmp_path / "scan.zarr", data=B, chunks=(10, 6, 64), attributes={"theta": HALF_TURN.tolist()})
    assert not any("lacks" in note for note in dtomo.open_scan(tmp_path / "scan.zarr").notes)
    (tmp_path / "scan.zarr/c/3/0/0").unlink()
    assert any("lacks 1 of its chunks" in note for note in dtomo.open_scan(tmp_path / "scan.zarr").notes)
