import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import dtomo
from tests.beamtime.samples import HALF_TURN, small_sinogram
from tests.support import disc_sinogram

FLATS = np.full((3, 4, 48), 1100, np.uint16)
DARKS = np.full((2, 4, 48), 100, np.uint16)
DETECTOR = "entry/instrument/detector"
IN_ONE_STACK = {f"{DETECTOR}/data": np.concatenate([DARKS, FLATS]), f"{DETECTOR}/image_key": [2, 2, 1, 1, 1]}


def written(path, datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


@pytest.mark.parametrize(
    ("datasets", "flats", "darks"),
    [
        ({"exchange/data_white": FLATS, "exchange/data_dark": DARKS}, "", ""),
        ({"exchange/data_white": FLATS[0], "exchange/data_dark": DARKS[0], "exchange/data": FLATS[:0]}, "", ""),
        (IN_ONE_STACK | {"entry/definition": "NXtomo"}, "", ""),
        (IN_ONE_STACK, f":/{DETECTOR}/data", f":{DETECTOR}/data"),
        ({"entry/flat_field/data": FLATS, "entry/dark_field/data": DARKS}, "", ""),
        ({"a/open": FLATS, "a/closed": DARKS[0], "a/white": 2 * FLATS}, ":/a/open", ":/a/closed"),
    ],
)
def test_a_file_that_holds_only_flats_and_darks(tmp_path, datasets, flats, darks):
    path = written(tmp_path / "beam.h5", datasets)
    frames = 100 + 1000 * np.exp(-small_sinogram())
    scan = dtomo.open_scan(frames, angles=HALF_TURN, flats=f"{path}{flats}", darks=f"{path}{darks}")
    np.testing.assert_allclose(scan.sinogram, small_sinogram(), atol=1e-5)


def test_such_a_file_in_the_wrong_place_is_named(tmp_path):
    path = written(tmp_path / "beam.h5", {"exchange/data_dark": DARKS})
    with pytest.raises(dtomo.DtomoError, match=r"holds only darks, and no scan\. Give it as --darks"):
        dtomo.open_scan(path)
    with pytest.raises(dtomo.DtomoError, match=r"--flats is .* which holds only darks"):
        dtomo.open_scan(FLATS, angles="0:180", flats=path)
    with pytest.raises(dtomo.DtomoError, match="has no dataset /white"):
        dtomo.open_scan(FLATS, angles="0:180", flats=f"{path}:/white")


def volume_of(discs, path):
    return dtomo.reconstruct(disc_sinogram(discs), path, angles="0:180", center=31.5, method="fbp", filter="hann")


def test_several_volumes_get_one_window(tmp_path):
    volumes = [volume_of([(0, 0, 20, value)], tmp_path / f"{value}.zarr") for value in (0.01, 0.03)]
    record = dtomo.export(volumes, tmp_path / "stacks", dtype="uint8")
    assert record["notices"] == []
    for volume, name in zip(volumes, ("0.01.tif", "0.03.tif"), strict=True):
        values = tifffile.imread(tmp_path / "stacks" / name) * record["scale"] + record["offset"]
        np.testing.assert_allclose(values.squeeze(), volume.x[0], atol=record["scale"] * 0.51)

    dtomo.export(volumes, tmp_path / "all.mrc")
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "all_0.03.mrc").squeeze(), volumes[1].x[0])
    (tmp_path / "all_0.01.mrc").unlink()
    with pytest.raises(dtomo.DtomoError, match="already exists"):
        dtomo.export(volumes, tmp_path / "all.mrc")
    assert not (tmp_path / "all_0.01.mrc").exists()


def test_a_dense_grain_is_named_and_percentiles_cut_it_off(tmp_path, call):
    volume = volume_of([(0, 0, 20, 0.01), (5, 5, 1.5, 1.0)], tmp_path / "v.zarr")
    *_, errors = call("export", "v.zarr", "all.tif", "--dtype", "uint8")
    advice = errors.partition("--window ")[2].strip().removesuffix(".")
    assert call("export", "v.zarr", "most.tif", "--dtype", "uint8", "--window", advice)[::2] == (0, "")
    assert np.ptp(np.percentile(tifffile.imread("most.tif"), [1, 99])) > 64

    record = dtomo.export(volume, "some.tif", dtype="uint8", window=(0, "90%"))
    assert 255 * record["scale"] == pytest.approx(np.percentile(np.asarray(volume.x), 90, method="nearest"))
    for wrong in ("1%:101%", "x%:5%", "90%:10%"):
        with pytest.raises(dtomo.DtomoError, match="window must be"):
            dtomo.export(volume, "wrong.tif", dtype="uint8", window=wrong)
