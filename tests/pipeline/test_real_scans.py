"""Scans that others measured. The numbers come from their notes, or from ASTRA."""

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import ndimage

import dtomo
from tests.support import radii


@pytest.mark.slow
def test_the_tooth_is_astras_picture(reference):
    path = reference / "data/aps-tooth/tooth.h5"
    result = dtomo.reconstruct(path)
    assert result.center == pytest.approx(295.8, abs=0.75)
    assert 8 <= result.iterations <= 30
    astra = pytest.importorskip("astra")
    with h5py.File(path) as file:
        data, white, dark = (file[f"exchange/{name}"][:, 0] for name in ("data", "data_white", "data_dark"))
        angles = np.radians(file["exchange/theta"])
    centred = ndimage.shift(
        -np.log((data - dark.mean(0)) / (white.mean(0) - dark.mean(0))), (0, 319.5 - 295.8), order=1
    )
    peer = astra.create_projector(
        "linear", astra.create_proj_geom("parallel", 1, 640, angles), astra.create_vol_geom(640, 640)
    )
    wanted = astra.create_reconstruction("CGLS", peer, centred, 12)[1]
    assert np.corrcoef(np.asarray(result.x[0]).ravel(), wanted.ravel())[0, 1] > 0.99


@pytest.mark.slow
def test_a_tiff_folder_with_too_many_angles(reference):
    folder = reference / "data/dls-savu-tiff"
    for path in (folder, folder / "tiffs"):
        with pytest.raises(dtomo.DtomoError, match=r"111 angles.*91 images.*--angle-rows 10:101"):
            dtomo.open_scan(path)
    result = dtomo.reconstruct(folder, angle_rows="10:101")
    volume = np.asarray(result.x)
    assert result.center == pytest.approx(85.8, abs=0.5)
    assert np.isfinite(volume).all()
    assert volume[:, radii(160) > 76].max() < 0.5 * volume[:, radii(160) < 60].max()


def test_nexus_files(reference):
    assert dtomo.open_scan(reference / "data/dls-k11-nexus/k11-18014.nxs").shape == (3001, 22, 26)
    with pytest.raises(dtomo.DtomoError, match=r"pco1-24888.hdf"):
        dtomo.open_scan(reference / "data/dls-nxtomo-metadata/24888.nxs")


@pytest.mark.slow
def test_rings_go_and_the_rods_stay(reference):
    path = reference / "data/neutron-360-sino/sinogram_360_neutron_image.tif"
    plain, cleaned = (
        dtomo.reconstruct(path, angles="0:360", endpoint=True, remove_rings=rings, method="fbp")
        for rings in (False, True)
    )
    assert plain.center == pytest.approx(244.8, abs=1)
    before, after = np.asarray(plain.x[0]), np.asarray(cleaned.x[0])
    smooth = ndimage.gaussian_filter(after, 3)
    rods, count = ndimage.label(ndimage.binary_erosion(smooth > 0.2 * smooth.max(), iterations=8))
    assert count >= 2
    assert ndimage.mean(after, rods, range(1, count + 1)) == pytest.approx(
        ndimage.mean(before, rods, range(1, count + 1)), rel=0.02
    )
    between = ~ndimage.binary_dilation(smooth > 0.1 * smooth.max(), iterations=8) & (radii(503) < 150)
    assert (after - ndimage.gaussian_filter(after, 4))[between].std() < 0.7 * (
        before - ndimage.gaussian_filter(before, 4)
    )[between].std()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("HAADF.mrc", {"align": True}), ("HAADF_Aligned.hspy", {})])
def test_the_needle_is_compact(reference, name, options):
    image = np.asarray(dtomo.reconstruct(reference / "data/nist-haadf-tilt" / name, **options).x[100:156]).mean(axis=0)
    needle = image > 0.5 * image.max()
    rows, columns = np.nonzero(needle)
    assert ndimage.label(needle)[1] == 1
    assert needle.sum() > 0.65 * (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
    assert np.ptp(rows) == pytest.approx(np.ptp(columns), rel=0.25)


@pytest.mark.slow
def test_the_helsinki_disc_is_the_published_one(reference):
    folder = reference / "data/htc2022-fanbeam"
    image = np.asarray(dtomo.reconstruct(folder / "htc2022_ta_full.mat").x)[0, 24:-24, 24:-24]
    published = scipy.io.loadmat(folder / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"] / 0.14832
    assert np.corrcoef(image.ravel(), published.ravel())[0, 1] > 0.98
    assert image.sum() == pytest.approx(published.sum(), rel=0.05)
