"""FITS, PNG, .mat and colour, and which of a folder's files are taken."""

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile

import dtomo
from dtomo.scans.readers.images.naming import gap_in, series_among
from tests.scans.examples import B, write_images
from tests.scans.instruments import said, values_of, warnings_of
from tests.support import HALF_TURN, counts_of

VIEWS = B[::9]
ANGLES = HALF_TURN[::9]
COUNTS = counts_of(VIEWS, 50_000, 0)
FLAT = np.full(VIEWS.shape[1:], 50_000, np.uint16)


def assert_views(scan, wanted=VIEWS):
    np.testing.assert_allclose(values_of(scan), wanted, atol=1e-3)


def write_fits(path, values):
    pytest.importorskip("astropy.io.fits").writeto(path, values)


WRITERS = {
    "fits": write_fits,
    "png": lambda path, image: path.write_bytes(imagecodecs.png_encode(image)),
    "rgb.png": lambda path, image: path.write_bytes(imagecodecs.png_encode(np.dstack([image] * 3))),
    "rgb.tif": lambda path, image: tifffile.imwrite(path, np.dstack([image] * 3)),
    "rgba.tif": lambda path, image: tifffile.imwrite(path, np.dstack([image] * 3 + [0 * image + 1]), metadata=None),
    "planes.tif": lambda path, image: tifffile.imwrite(
        path, np.stack([image] * 3), photometric="rgb", planarconfig="separate", metadata=None
    ),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_a_folder_of_any_format_with_its_flat(tmp_path, ending):
    for name, image in zip([*map("view{}".format, range(10)), "flat"], [*COUNTS, FLAT], strict=True):
        WRITERS[ending](tmp_path / f"{name}.{ending}", image)
    assert_views(dtomo.open_scan(tmp_path, angles=ANGLES))
    assert_views(dtomo.open_scan(tmp_path, angles=ANGLES, rows="2:5"), VIEWS[:, 2:5])


def test_true_colours_are_refused(tmp_path):
    write_images(tmp_path, ["p0.tif", "p1.tif"], [np.dstack([image, image, image // 2]) for image in COUNTS[:2]])
    with pytest.raises(dtomo.DtomoError, match="colour"):
        dtomo.open_scan(tmp_path, angles="0:180")


def test_fits_stacks(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    fits.writeto(tmp_path / "cube.fits", VIEWS[None])
    fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, VIEWS)]).writeto(tmp_path / "units.fits")
    for path in tmp_path.iterdir():
        assert_views(dtomo.open_scan(path, angles=ANGLES, rows="1:3"), VIEWS[:, 1:3])
    (tmp_path / "cube.fits").write_bytes((tmp_path / "cube.fits").read_bytes()[:9000])
    with pytest.raises(dtomo.DtomoError, match=r"Cannot read.*cube"):
        dtomo.open_scan(tmp_path / "cube.fits", angles=ANGLES)


def test_the_real_fits(reference):
    scan = dtomo.open_scan(reference / "data/imat-neutron-rods")
    assert (scan.shape, scan.signal) == ((187, 1, 512), "counts")
    assert (scan.geometry.angles_deg.min(), scan.geometry.angles_deg.max()) == pytest.approx((0, 179.44), abs=0.01)


def write_mat_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.atleast_2d(values).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("write", [scipy.io.savemat, write_mat_73])
def test_a_mat_file_that_holds_arrays(tmp_path, write):
    path = tmp_path / "scan.mat"
    write(path, {"proj": VIEWS})
    assert_views(dtomo.open_scan(path, angles=ANGLES))
    write(path, {"proj": np.moveaxis(COUNTS, 0, 2), "flat": FLAT, "theta": ANGLES})
    assert_views(dtomo.open_scan(path))
    write(path, {"R": VIEWS[:, 0].T, "theta": ANGLES})  # as radon() gives it
    assert_views(dtomo.open_scan(path), VIEWS[:, :1])


@pytest.mark.parametrize(
    ("names", "lengths"),
    [
        ([f"scan{s}_{k:04d}.tif" for s in (1, 2) for k in range(9)], [9, 9]),
        ([f"scan{s}_{k + 9 * s:04d}.tif" for s in (1, 2) for k in range(9)], [9, 9]),
        ([f"s{s}.{k:04d}.tif" for s in (1, 2) for k in range(9)], [9, 9]),
        ([f"2024010{s}_p{k}.tif" for s in (1, 2, 3) for k in range(5)], [5, 5, 5]),
        ([f"p{k:03d}_{s}.tif" for s in (1, 2) for k in range(9)], [9, 9]),
        ([f"p{k:03d}_{1.5 * k:.2f}.tif" for k in range(9)], [9]),
        ([f"p_{k // 4:03d}_{k % 4 * 25:02d}.tif" for k in range(40)], [40]),
        ([f"p_{k / 10:.1f}.tif" for k in range(200)], [200]),
        ([f"p_{k // 60:02d}_{k % 60:02d}_{k:04d}.tif" for k in range(130)], [130]),
    ],
)
def test_series_are_told_apart_by_their_counts(names, lengths):
    assert [len(series) for series in series_among(names)] == lengths


@pytest.mark.parametrize(
    ("numbers", "missing"),
    [
        ("_-30 _-20 _0 _10 _20", "t_-10.tif"),
        ("_-20 _-10 _10 _20 _30", "t_0.tif"),
        ("_-3.0 _-1.5 _0.0 _3.0 _4.5", "t_1.5.tif"),
        ("_0.00 _0.33 _0.67 _1.00 _1.33", None),
        ("_-20 _-10 _0 _10 _20", None),
    ],
)
def test_gaps_among_signed_numbers_and_fractions(numbers, missing):
    gap = gap_in([f"t{number}.tif" for number in numbers.split()], "here")
    assert gap == (missing and f"The series in here has a gap: {missing} missing.")


def test_unused_images_are_named_and_pictures_are_no_rivals(tmp_path):
    write_images(tmp_path, [f"p{k}.tif" for k in range(10)] + ["air_1.tif", "air_2.tif"], [*COUNTS, FLAT, FLAT])
    for name in ["flat", *map("slice{}".format, range(20))]:
        WRITERS["png"](tmp_path / f"{name}.png", FLAT // 2)
    (warning,) = warnings_of(dtomo.open_scan(tmp_path, angles=ANGLES))
    assert "2 like air_1.tif" in warning
    scan = dtomo.open_scan(tmp_path, angles=ANGLES, flats=tmp_path / "air*")
    assert_views(scan)
    assert not said(scan, "air_1")
    assert said(dtomo.open_scan(tmp_path / "*.tif", angles="0:180"), "joins several series")


def test_brackets_are_part_of_a_name(tmp_path):
    folder = tmp_path / "run [2]"
    write_images(folder, [f"s[1]_{k}.tif" for k in range(10)], COUNTS)
    write_images(folder, ["s[1]bak_0.tif"], [FLAT])
    for source in (folder, folder / "s[1]_*.tif", folder / "s?1?_[0-9].tif"):
        assert_views(dtomo.open_scan(source, angles=ANGLES))


def test_flats_from_before_and_after_are_interpolated(tmp_path):
    beam = np.interp(np.arange(10), [-0.5, 9.5], [40_000, 50_000])[:, None, None]
    write_images(tmp_path, [f"views/p{k}.tif" for k in range(10)], counts_of(VIEWS, beam, 0))
    write_images(tmp_path, ["flats_before/1.tif", "flats_after/1.tif"], [FLAT - 10_000, FLAT])
    assert_views(dtomo.open_scan(tmp_path, angles=ANGLES))


@pytest.mark.parametrize(
    "layout", [{"rowsperstrip": 5, "compression": "zlib", "predictor": True}, {"tile": (16, 32), "compression": "lzw"}]
)
def test_some_rows_of_strips_and_tiles(tmp_path, layout):
    values = np.random.default_rng(0).integers(0, 1000, (5, 43, 70), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", values, **layout)
    frames = dtomo.open_scan(tmp_path / "a.tif", angles="0:180", signal="line-integrals").frames
    for rows in (slice(0, 1), slice(7, 33), slice(38, 43)):
        np.testing.assert_array_equal(frames.read([1, 4], rows), values[[1, 4], rows])
