"""Folders of EDF, DICOM, JPEG and raw frames, several multi-page TIFFs, the ALS's files, and instruments' logs."""

import sys

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile

import dtomo
from tests.scans.instruments import said, values_of
from tests.support import unlike_slices

ANGLES = np.arange(12) * 15.0
WANTED = unlike_slices(6, 64, ANGLES).clip(0)
FLAT = 4000
FRAMES = np.rint(FLAT * np.exp(-WANTED)).astype(np.uint16)


def write_edf(path, image):
    from fabio.edfimage import EdfImage

    EdfImage(data=image).write(path)


def write_dicom(path, image):
    from pydicom import Dataset, FileMetaDataset, uid

    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.SOPClassUID = uid.XRayAngiographicImageStorage
    dataset.DistanceSourceToDetector = 900
    dataset.RescaleSlope, dataset.RescaleIntercept = 0.5, -100
    dataset.set_pixel_data(2 * (image + 100), "MONOCHROME2", 16)
    dataset.save_as(path, enforce_file_format=True)


def write_folder(folder, suffix, write):
    for number, image in enumerate(FRAMES):
        write(str(folder / f"view_{number}.{suffix}"), image)
    write(str(folder / f"flat.{suffix}"), np.full_like(FRAMES[0], FLAT))


@pytest.mark.parametrize(
    ("suffix", "write", "layout", "words"),
    [
        ("edf", write_edf, None, "view_0.edf"),
        ("dcm", write_dicom, None, "DistanceSourceToDetector 900"),
        ("raw", lambda path, image: image.tofile(path), "6,64", "uint16"),
        ("raw", lambda path, image: image.astype("f4").tofile(path), (6, 64), "float32"),
        ("bin", lambda path, image: np.append([7] * 50, image).astype(">u2").tofile(path), "6x64,>u2,100", "uint16"),
        ("tif", lambda path, image: tifffile.imwrite(path, image, bitspersample=12), None, "view_0.tif"),
    ],
)
def test_a_folder_with_its_flat(tmp_path, suffix, write, layout, words):
    write_folder(tmp_path, suffix, write)
    scan = dtomo.open_scan(tmp_path, angles="0:180", raw_frames=layout)
    np.testing.assert_allclose(values_of(scan), WANTED, atol=1e-3)
    np.testing.assert_allclose(scan.read(slice(3, 7), slice(2, 4)), WANTED[3:7, 2:4], atol=1e-3)
    assert said(scan, words)

    damaged = tmp_path / f"view_5.{suffix}"
    damaged.write_bytes(damaged.read_bytes()[:-100])
    with pytest.raises(dtomo.DtomoError, match="view_5"):
        values_of(dtomo.open_scan(tmp_path, angles="0:180", raw_frames=layout))


def test_jpeg_is_read_with_a_notice_and_photographs_do_not_hide_a_scan(tmp_path):
    for number, image in enumerate(FRAMES // 16):
        (tmp_path / f"I{number}.jpg").write_bytes(imagecodecs.jpeg_encode(np.uint8(np.dstack([image] * 3)), 98))
    scan = dtomo.open_scan(tmp_path, angles="0:180", flats=250)
    np.testing.assert_allclose(values_of(scan), WANTED, atol=0.05)
    assert said(scan, "JPEG is lossy")
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = FRAMES
    assert dtomo.open_scan(tmp_path, angles="0:180").format == "Data Exchange HDF5"


def test_a_folder_that_cannot_be_read_names_its_kind_and_what_helps(tmp_path, monkeypatch):
    for suffix, write, message in (
        ("raw", lambda path, image: image.tofile(path), "768 bytes.*--raw-frames"),
        ("his", lambda path, image: image.tofile(path), r"13 \.his files.*TIFF"),
        ("edf", write_edf, r"dtomo\[edf\]"),
    ):
        (tmp_path / suffix).mkdir()
        write_folder(tmp_path / suffix, suffix, write)
        with monkeypatch.context() as patch, pytest.raises(dtomo.DtomoError, match=message):
            patch.setitem(sys.modules, "fabio.edfimage", None)
            dtomo.open_scan(tmp_path / suffix, angles="0:180")
    with pytest.raises(dtomo.DtomoError, match="no whole frames of 5×64"):
        dtomo.open_scan(tmp_path / "raw", angles="0:180", raw_frames="5,64")


@pytest.mark.parametrize("names", [("a_1.tif", "a_2.tif", "a_3.tif"), ("a.tif", "a@0001.tif", "a@0002.tif")])
def test_several_multi_page_tiffs_are_one_scan(tmp_path, names):
    for name, frames in zip(names, np.split(FRAMES, [6, 11]), strict=True):
        tifffile.imwrite(tmp_path / name, frames.squeeze(), photometric="minisblack")
    scan = dtomo.open_scan(tmp_path, angles=ANGLES, flats=FLAT)
    np.testing.assert_allclose(values_of(scan), WANTED, atol=1e-3)
    np.testing.assert_allclose(scan.read(slice(4, 7), slice(1, 2)), WANTED[4:7, 1:2], atol=1e-3)


def test_a_dataset_for_each_frame(tmp_path):
    name = "20200521_flatworm"
    beam = np.linspace(1, 1.2, 12)[:, None, None]
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        group = file.create_group(name)
        group.attrs.update(arange=b"165.000000\r", nangles=b"12\r", pxsize=b"0.000645\r")
        for view, frame in enumerate(100 + beam * FRAMES):
            group[f"{name}_0000_{view:04d}.tif"] = frame[None]
        for number, view in np.ndindex(2, 2):
            group[f"{name}bak_{number:04d}_{11 * view:04d}.tif"] = np.full((1, 6, 64), 100 + FLAT * beam[11 * view])
        group[f"{name}drk_0000_0011.tif"] = np.full((1, 6, 64), 100)
    scan = dtomo.open_scan(tmp_path / "scan.h5")
    np.testing.assert_allclose(values_of(scan), WANTED, atol=1e-3)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES)
    assert (scan.geometry.pixel_size, scan.unit) == (0.000645, "millimeter")


@pytest.mark.parametrize(
    "line",
    [
        "Mon Mar 04 10:{k:02d}:07 2024   Projection:  {k}  angle: {angle:.4f}   Monitor 3 before:  {k}000",
        "file=p_{k}.tif, tilt=0.5, Theta (deg) = {angle:g}, exposure=0.5",
        "{k};rot={comma}°;ok",
    ],
)
def test_a_log_with_an_angle_on_each_line(tmp_path, line):
    (tmp_path / "Tomo").mkdir()
    write_folder(tmp_path / "Tomo", "tif", tifffile.imwrite)
    angles = np.arange(12) * 137.5 % 360
    lines = [line.format(k=k, angle=angle, comma=str(angle).replace(".", ",")) for k, angle in enumerate(angles)]
    (tmp_path / "run.log").write_text("\n".join(["TIME  IMAGE", f"Flat {lines[1]}", *lines, "Done."]), "utf-8")
    np.testing.assert_allclose(dtomo.open_scan(tmp_path).geometry.angles_deg, angles)
