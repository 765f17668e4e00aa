"""What a file says or leaves open of its frames, and the data decide."""

import re

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

import dtomo
from tests.estimation.checks.findings import counts, exact
from tests.scans.turning_bodies import HALF, findings_in, measured, views_of
from tests.support import HALF_TURN

TILTS = np.arange(-60, 61, 3.0)


def sheet(turn_deg=0.0, side=64):
    """Beads in ice that is wider than the view."""
    down, across = np.mgrid[:side, :side] - (side - 1) / 2
    cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    u, v = across * cos + down * sin, down * cos - across * sin
    tilts = np.radians(TILTS)[:, None, None]
    total = 0.3 / np.cos(tilts) + 0 * u
    for x, y, z in np.random.default_rng(0).uniform([-70, -4, -42], [70, 4, 42], (130, 3)):
        total += 0.06 * np.sqrt((9 - (u - x * np.cos(tilts) - y * np.sin(tilts)) ** 2 - (v - z) ** 2).clip(0))
    return total


def series(folder, frames):
    mrcfile.write(folder / "series.mrc", frames.astype("f4"), overwrite=True)
    np.savetxt(folder / "series.tlt", TILTS)
    return folder / "series.mrc"


@pytest.mark.parametrize("labels", [("theta", "x", "y"), ("theta", "y", "x")])
@pytest.mark.parametrize("turns_about", [1, 2])
def test_labels_do_not_say_where_the_axis_lies(tmp_path, labels, turns_about):
    wanted = exact(rows=7) * np.linspace(0.5, 1, 7)[:, None]
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = wanted if turns_about == 1 else wanted.swapaxes(1, 2)
        file["exchange/data"].attrs["axes"] = ":".join(labels)
        file["exchange/theta"] = HALF_TURN
    np.testing.assert_allclose(dtomo.open_scan(tmp_path / "scan.h5").sinogram, wanted, atol=1e-6)


@pytest.mark.parametrize("is_on_its_side", [False, True])
def test_a_sinogram_on_its_side_is_turned(tmp_path, is_on_its_side):
    sinogram = counts(exact(rows=1))[:, 0]
    tifffile.imwrite(tmp_path / "sinogram.tif", sinogram.T if is_on_its_side else sinogram)
    scan = dtomo.open_scan(tmp_path / "sinogram.tif", angles="0:180")
    assert scan.shape == (90, 1, 64)
    assert any("--axes column,view" in note for note in scan.notes) == is_on_its_side


def test_no_notice_denies_the_axes_that_were_given(tmp_path):
    scipy.io.savemat(tmp_path / "scan.mat", {"sino": exact(rows=1)[:, 0].T})
    assert not any(
        "first" in note for note in dtomo.open_scan(tmp_path / "scan.mat", angles="0:180", axes="column,view").notes
    )


@pytest.mark.slow
def test_a_horizontal_axis_is_named():
    views = views_of(shape=(44, 48)).swapaxes(1, 2)
    assert "--tilt-axis horizontal" in findings_in(measured(views, HALF))["axis-lean"]["remedy"]


@pytest.mark.parametrize("signal", ["counts", "line-integrals"])
def test_the_filled_borders_of_a_tilt_series_are_continued(tmp_path, random, signal):
    whole = counts(sheet(), 2000) if signal == "counts" else sheet() + random.normal(0, 0.01, (41, 64, 64))
    filled = whole.copy()
    for frame, (rows, columns) in zip(filled, random.integers(1, 7, (41, 2)), strict=True):
        frame[:rows] = frame[:, -columns:] = 0
    options = {"tilt_axis": "vertical", "signal": None if signal == "counts" else signal}
    wanted = dtomo.open_scan(series(tmp_path, whole), **options).sinogram.compute()
    scan = dtomo.open_scan(series(tmp_path, filled), **options)
    assert scan.signal == signal
    assert np.sqrt(np.mean((scan.sinogram.compute() - wanted) ** 2)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("turn", [0, 8])
def test_the_axis_of_a_wide_tilt_series_is_found(tmp_path, turn):
    found = findings_in(dtomo.open_scan(series(tmp_path, counts(sheet(turn), 4000)), tilt_axis="vertical"))
    assert list(found) == ["axis-lean"] * bool(turn)
    assert not turn or abs(float(re.search(r"(\S+)°", found["axis-lean"]["text"])[1]) + turn) < 1


@pytest.mark.parametrize(("distance", "is_doubted"), [(5, True), (0.005, False)])
def test_a_distance_in_millimetres_is_doubted(distance, is_doubted):
    phase = {"paganin": 300, "energy": 20, "propagation_distance": distance, "pixel_size": 1, "unit": "um"}
    scan = dtomo.open_scan(counts(exact()), angles=HALF_TURN, flats=20_000, **phase)
    assert any("--propagation-distance 0.005" in note for note in scan.notes) == is_doubted


def test_one_of_two_heights_keeps_all_of_its_rows(tmp_path):
    tall = views_of([(1, -1, 0, 14, 14, 0.02), (5, 3, -4, 3, 3, 0.06)], shape=(40, 40))
    with h5py.File(tmp_path / "scan.nx", "w") as file:
        file["entry/instrument/detector/data"] = np.concatenate([tall[:, :28], tall[:, 12:]])
        lists = {
            "sample/rotation_angle": (np.tile(HALF, 2), "degree"),
            "sample/z_translation": (np.repeat([0.0, 12.0], len(HALF)), "um"),
            "instrument/detector/x_pixel_size": (1.0, "um"),
        }
        for name, (values, unit) in lists.items():
            file.create_dataset(f"entry/{name}", data=values).attrs["units"] = unit
    assert any("one height with --views" in note for note in dtomo.open_scan(tmp_path / "scan.nx").notes)
    np.testing.assert_allclose(dtomo.open_scan(tmp_path / "scan.nx", views="60:120").sinogram, tall[:, 12:], atol=1e-5)
