import h5py
import numpy as np
import pytest

import dtomo
from tests.scans.examples import B, assert_reads
from tests.support import HALF_TURN, M, counts_of, disc_image, disc_sinogram, relative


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


def test_frames_for_the_alignment_are_left_out_and_meters_become_micrometers(tmp_path):
    frames = np.concatenate([B, B[:2]])
    path = write_nexus(tmp_path / "scan.nxs", np.zeros(92), frames, np.append(HALF_TURN, [90, 0]))
    with h5py.File(path, "r+") as file:
        detector = file["entry/instrument/detector"]
        detector["image_key_control"] = [0] * 90 + [-1, -1]
        detector["x_pixel_size"] = np.float32(6.5e-6)
        detector["x_pixel_size"].attrs["units"] = "m"
    scan = dtomo.open_scan(path)
    assert_reads(scan)
    assert (scan.format, scan.geometry.pixel_size, scan.unit) == ("NXtomo HDF5", 6.5, "micrometer")


def test_one_of_several_entries_must_be_named(tmp_path):
    path = write_nexus(tmp_path / "scan.nxs", np.zeros(90), B, HALF_TURN)
    with h5py.File(path, "r+") as file:
        file.copy("entry", "later")
        file["later/instrument/detector/data"][...] = 2 * B
        file["later/sample/rotation_angle"][...] = HALF_TURN + 1
    with pytest.raises(dtomo.DtomoError, match=r"several scans.*--data-path"):
        dtomo.open_scan(path)
    assert_reads(dtomo.open_scan(path, data_path="later/instrument/detector/data"), 2 * B, HALF_TURN + 1)
