import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr

import dtomo
from dtomo.store import interchange
from tests.support import geometry_of, run_command, unlike_slices


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    sinogram = unlike_slices(6)
    store = tmp_path_factory.mktemp("export") / "volume.zarr"
    dtomo.reconstruct(sinogram, store, geometry=geometry_of(sinogram, center=31.5, pixel_size=0.5), method="fbp")
    return store


def test_a_region_is_that_box_of_the_volume(volume, tmp_path):
    values = zarr.open_array(volume / "0")[...]
    for region in ("1:5,10:-20,:7", (slice(1, 5), "10:44", range(7))):
        dtomo.export(volume, tmp_path / "part.h5", region=region, overwrite=True)
        with h5py.File(tmp_path / "part.h5") as file:
            np.testing.assert_array_equal(file["volume"], values[1:5, 10:44, :7])
            assert file["volume"].attrs["start"].tolist() == [1, 10, 0]
    written = dtomo.export(volume, tmp_path / "slices", region="2", dtype="uint8")
    (only,) = (tmp_path / "slices").iterdir()
    np.testing.assert_allclose(
        tifffile.imread(only) * written["scale"] + written["offset"], values[2], atol=written["scale"]
    )


def test_a_level_has_larger_voxels_and_the_same_region(volume, tmp_path):
    means = zarr.open_array(volume / "0")[...].reshape(3, 2, 32, 2, 32, 2).mean(axis=(1, 3, 5))
    dtomo.export(volume, tmp_path / "part.tif", level=1, region=":,10:41")
    with tifffile.TiffFile(tmp_path / "part.tif") as file:
        np.testing.assert_allclose(file.asarray(), means[:, 5:21], atol=1e-6)
        assert (file.imagej_metadata["spacing"], file.pages[0].resolution) == (1, (1, 1))


@pytest.mark.slow
def test_the_command_takes_both(volume, tmp_path):
    assert run_command("export", volume, tmp_path / "a.mrc", "--level", 1, "--region", "0:4,:,32:").returncode == 0
    assert mrcfile.read(tmp_path / "a.mrc").shape == (2, 32, 16)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 2}, r"no level 2.*1 \(3, 32, 32\)"),
        ({"level": -1}, "at least 0"),
        ({"region": ":,0:65"}, "The y of --region.*within 0:64"),
        ({"region": "1,2,3,4"}, "must be Z,Y,X"),
    ],
)
def test_what_is_not_there_is_refused(volume, tmp_path, options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.export(volume, tmp_path / "a.tif", **options)
    assert not list(tmp_path.iterdir())


def write_large(path, dtype, shape):
    slices = (np.broadcast_to(np.array(number % 100, dtype), shape[1:]) for number in range(shape[0]))
    interchange.write_tiff(str(path), slices, interchange.About(shape, np.dtype(dtype), [1.0] * 3, "micrometer", 1, 0))


@pytest.mark.parametrize("dtype", ["float32", "uint16", "int16", "uint8", "int8"])
def test_every_type_has_a_form_for_large_files(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(interchange, "LARGEST_CLASSIC_FILE", 1 << 14)
    write_large(tmp_path / "a.tif", dtype, (40, 16, 16))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.is_bigtiff or len(file.pages) == 1  # so that no offset of 32 bits points past the data
        assert file.asarray()[:, 3, 3].tolist() == list(range(40))


@pytest.mark.slow
def test_a_tiff_of_over_4_gib(tmp_path):
    try:
        write_large(tmp_path / "a.tif", "int8", (1030, 2048, 2048))
        stack = tifffile.memmap(tmp_path / "a.tif")
        assert (stack.shape, stack[-1, -1, -1]) == ((1030, 2048, 2048), 29)
    finally:
        (tmp_path / "a.tif").unlink(missing_ok=True)


def test_a_tiff_opens_with_the_greys_of_the_object_and_not_of_its_first_slice(tmp_path):
    geometry = dtomo.ParallelBeam(np.arange(0, 180, 6), (12, 24))
    result = dtomo.reconstruct(dtomo.problems.shepp_logan_projections(geometry), geometry=geometry, method="fbp")
    for dtype in "float32", "uint16":
        dtomo.export(result, tmp_path / f"{dtype}.tif", dtype=dtype)
        with tifffile.TiffFile(tmp_path / f"{dtype}.tif") as file:
            values = file.asarray()
            white = file.imagej_metadata["max"]
        assert values[0].max() < 0.5 * values.max() < white <= values.max()
