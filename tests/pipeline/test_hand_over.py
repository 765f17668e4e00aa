"""Exports for viewers that place a volume in space, read back by ITK."""

import re

import dask.array as da
import numpy as np
import pytest
import tifffile

import dtomo
from tests.support import ball_projections, cone_vectors

# In micrometers: one ball on each axis, at its own distance and with its own value. So the phantom has a hand.
BALLS = [(200, 0, 0, 70, 1e-3), (0, 240, 0, 70, 2e-3), (0, 0, 160, 70, 3e-3)]
ANGLES = np.arange(0, 180, 3.0)


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    sinogram = ball_projections(BALLS, cone_vectors(ANGLES, -1, -1, 20), (28, 36), cone=False)
    options = {"angles": ANGLES, "center": 17.5, "pixel_size": 20, "unit": "um", "method": "fbp", "filter": "hann"}
    return dtomo.reconstruct(sinogram, tmp_path_factory.mktemp("hand") / "v.zarr", **options)


def read_by_itk(path):
    """The values as (z, y, x), and a function from such an index to millimeters."""
    itk = pytest.importorskip("SimpleITK")
    image = itk.ReadImage(itk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)) if path.is_dir() else path)
    return itk.GetArrayFromImage(image), lambda index: image.TransformContinuousIndexToPhysicalPoint(index[::-1])


def read_by_its_vgi(path):
    fields = dict(re.findall(r"(\w+) = (.*)", path.with_suffix(".vgi").read_text()))
    size, corner, voxel = (np.array(fields[name].split(), float) for name in ("size", "position", "resolution"))
    assert (fields["datatype"], fields["unit"]) == ("float", "mm")
    values = np.fromfile(path.with_name(fields["Name"]), "<f4").reshape(size[::-1].astype(int))
    return values, lambda index: corner + voxel * index[::-1]


@pytest.mark.parametrize("part", [{}, {"level": 1, "region": "4:,:26,10:"}])
@pytest.mark.parametrize(
    ("name", "options"),
    [("v.nrrd", {}), ("v.nii", {"dtype": "int16"}), ("v.nii.gz", {}), ("v", {"format": "dicom"}), ("v.vgi", {})],
)
def test_each_ball_lies_where_it_was(volume, tmp_path, name, options, part):
    from scipy import ndimage

    dtomo.export(volume, tmp_path / name, **options, **part)
    values, place_of = (read_by_its_vgi if name == "v.vgi" else read_by_itk)(tmp_path / name)
    labels, count = ndimage.label(values > 4e-4)
    assert count == 3
    grown = ndimage.grey_dilation(labels, 3)
    by_value = np.argsort(ndimage.maximum(values, labels, [1, 2, 3])) + 1
    found = [place_of(index) for index in ndimage.center_of_mass(values, grown, by_value)]
    np.testing.assert_allclose(found, np.array(BALLS)[:, :3] / 1000, atol=0.005)
    assert values.max() == pytest.approx(3e-3, rel=0.1)


def test_two_values_are_mapped_to_two_others(volume, tmp_path):
    dtomo.export(volume, tmp_path / "hu.tif", calibrate="0=-1000,0.002=0")
    np.testing.assert_allclose(tifffile.imread(tmp_path / "hu.tif"), np.asarray(volume.x) * 5e5 - 1000, atol=1e-3)
    record = dtomo.export(
        volume, tmp_path / "a.tif", calibrate={0: -1000, 0.002: 0}, dtype="int16", window=(-32768, 32767)
    )
    assert (record["scale"], record["offset"]) == (1, 0)
    for wrong in ("0=1", "1=0,1=5", "0=3,1=3", "a=b,c=d", "0=0,1=inf"):
        with pytest.raises(dtomo.DtomoError, match="calibrate must map"):
            dtomo.export(volume, tmp_path / "wrong.tif", calibrate=wrong)


def test_an_array_is_exported_with_its_voxel_size(tmp_path, random, call):
    import nibabel

    values = random.random((3, 4, 5))
    np.save("a.npy", values)
    assert call("export", "a.npy", "a.nii", "--voxel-size", "3,2,1", "--unit", "um")[0] == 0
    dtomo.export(da.from_array(values, 2), "b.nii", voxel_size=(3, 2, 1), unit="um")
    for image in map(nibabel.load, ("a.nii", "b.nii")):
        np.testing.assert_allclose(image.get_fdata().T, values, rtol=1e-6)
        assert image.header.get_zooms() == pytest.approx((0.001, 0.002, 0.003))
    with pytest.raises(dtomo.DtomoError, match="Give --voxel-size"):
        dtomo.export(values, "c.nii")
    with pytest.warns(UserWarning, match="written as millimeters"):
        dtomo.export(values, "c.nii", voxel_size=2)


def test_a_dicom_series_replaces_only_its_like(volume, tmp_path):
    dtomo.export(volume, tmp_path / "series", format="dicom")
    dtomo.export(volume, tmp_path / "series", format="dicom", region="0:3", overwrite=True)
    assert len(list((tmp_path / "series").iterdir())) == 3
    (tmp_path / "series/patient.dcm").touch()
    with pytest.raises(dtomo.DtomoError, match="not an export of this kind"):
        dtomo.export(volume, tmp_path / "series", format="dicom", overwrite=True)
