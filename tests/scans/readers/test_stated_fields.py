"""What Data Exchange, tomoscan's files and NXtomo state beside their frames."""

import os

import fsspec
import h5py
import hdf5plugin
import numpy as np
import pytest
import zarr

import dtomo
from tests.scans.examples import B
from tests.scans.instruments import said, values_of, warnings_of
from tests.support import HALF_TURN, LUMPY, counts_of, disc_sinogram

COUNTS = counts_of(B)
FLATS = np.full((2, 6, 64), 20_000, np.uint16)
DARKS = np.full((2, 6, 64), 100, np.uint16)
EXCHANGE = {
    "exchange/data": COUNTS,
    "exchange/data_white": FLATS,
    "exchange/data_dark": DARKS,
    "exchange/theta": HALF_TURN,
}
NXTOMO = {
    "entry/definition": "NXtomo",
    "entry/instrument/detector/data": np.concatenate([DARKS, FLATS, COUNTS]),
    "entry/instrument/detector/image_key": [2, 2, 1, 1] + [0] * 90,
    "entry/instrument/detector/x_pixel_size": (10.0, "um"),
    "entry/sample/rotation_angle": (np.r_[0, 0, 0, 0, HALF_TURN], "degree"),
}


def write(path, datasets):
    """A value may come with its unit or its attributes, and None leaves a dataset out."""
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            value, more = value if isinstance(value, tuple) else (value, {})
            if isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(name, value)
            elif value is not None:
                file[name] = value
            for attribute, content in ({"units": more} if isinstance(more, str) else more).items():
                file[name].attrs[attribute] = content
    return path


@pytest.fixture
def opened(tmp_path):
    return lambda datasets, **options: dtomo.open_scan(write(tmp_path / "scan.h5", datasets), **options)


def assert_views(scan, wanted=B, angles=HALF_TURN):
    np.testing.assert_allclose(values_of(scan), wanted, atol=1e-3)
    np.testing.assert_allclose(scan.geometry.angles_deg, angles)


@pytest.mark.parametrize("placeholder", [None, 0 * DARKS[:1]])
def test_levels_stand_in_for_flats_and_darks(opened, placeholder):
    levels = {
        "exchange/data_white": placeholder,
        "exchange/data_dark": placeholder,
        "process/acquisition/flat_fields/flat_field_value": [20_000.0],
        "process/acquisition/dark_fields/dark_field_value": [100.0],
    }
    assert_views(opened(EXCHANGE | levels))
    assert_views(opened(EXCHANGE | {"process/acquisition/dark_fields/dark_field_value": [5000.0]}))


@pytest.mark.parametrize("theta", [None, HALF_TURN])
def test_start_and_step_and_lost_frames(opened, theta):
    kept = np.delete(np.arange(90), [7, 40])
    stated = {
        "exchange/data": COUNTS[kept],
        "exchange/theta": theta,
        "process/acquisition/rotation/rotation_start": [0.0],
        "process/acquisition/rotation/rotation_step": [2.0],
        "defaults/NDArrayUniqueId": np.r_[1, 2, kept + 3],
        "defaults/HDF5FrameLocation": [b"/exchange/data_white"] * 2 + [b"/exchange/data"] * 88,
    }
    assert_views(opened(EXCHANGE | stated), B[kept], HALF_TURN[kept])


def test_flats_from_both_ends(opened):
    beam = np.interp(np.arange(90), [-0.5, 89.5], [20_000, 30_000])[:, None, None]
    both = {"exchange/data": counts_of(B, beam), "exchange/data_white": FLATS * np.array([1, 1.5])[:, None, None]}
    assert_views(opened(EXCHANGE | both | {"process/acquisition/flat_fields/flat_field_mode": [b"Both"]}))
    assert_views(opened(EXCHANGE | both | {"exchange/theta_white": [0.0, 180.0]}))


def test_exposures_and_the_monitor_are_taken_by_the_keys(opened):
    light = {
        "entry/instrument/detector/count_time": np.r_[9, 9, 2, 2, np.ones(90)],
        "entry/control/data": np.r_[0, 0, 4, 4, np.linspace(4, 2, 90)],
    }
    exposures, monitor, _ = opened(NXTOMO | light).stated_beam
    np.testing.assert_allclose(exposures.ratios, 0.5)
    np.testing.assert_allclose(monitor.ratios, np.linspace(1, 0.5, 90))


CAMERA = "measurement/instrument/detector"
OBJECTIVE = "measurement/instrument/detection_system/objective"


@pytest.mark.parametrize(
    ("stated", "voxel"),
    [
        ({f"{CAMERA}/pixel_size": ([6.5], "um"), f"{OBJECTIVE}/magnification": [b"10x"]}, [0.65] * 3),
        ({f"{CAMERA}/pixel_size": (6.0, "um"), f"{CAMERA}/binning_x": 2, f"{OBJECTIVE}/magnification": 4}, [3.0] * 3),
        ({f"{OBJECTIVE}/resolution": (1.3, "um"), f"{OBJECTIVE}/magnification": 5}, [1.3] * 3),
        ({"exchange/x_pixel_size": (1.0, "um"), "exchange/y_pixel_size": (0.004, "mm")}, [4.0, 1.0, 1.0]),
    ],
)
def test_the_pixel_is_that_at_the_sample(opened, stated, voxel):
    scan = opened(EXCHANGE | stated)
    assert scan.geometry.grid().voxel == pytest.approx(voxel)
    assert said(scan, f"from /{next(iter(stated))}")


def test_slices_are_as_far_apart_as_the_rows(opened):
    scan = opened(EXCHANGE | {"exchange/x_pixel_size": (1.0, "um"), "exchange/y_pixel_size": (4.0, "um")}, bin=2)
    result = dtomo.reconstruct(scan, method="fbp", center=31.5)
    assert (result.x.shape, result.record["voxel_size"]) == ((3, 32, 32), [8, 2, 2])


def test_a_near_source_makes_a_cone_and_a_far_one_does_not(opened):
    detector = {"entry/instrument/detector/distance": (0.03, "m")}
    cone = opened(NXTOMO | detector | {"entry/instrument/source/distance": (-10.0, "mm")}).geometry
    assert (cone.source_to_axis, cone.source_to_detector, cone.pixel_size) == pytest.approx((1e4, 4e4, 10))
    far = opened(NXTOMO | detector | {"entry/instrument/source/distance": (-145.0, "m")})
    assert (far.geometry.is_cone, far.geometry.pixel_size, warnings_of(far)) == (False, 10, [])
    assert warnings_of(opened(NXTOMO | {"entry/instrument/source/distance": (-10.0, "mm")}))


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_translations_are_used_where_the_frames_follow_them(opened, sign):
    moves = np.random.default_rng(0).uniform(-3, 3, 90)
    moves -= moves.mean()
    views = np.repeat(disc_sinogram(LUMPY, center=31.5 + sign * moves), 6, axis=1)
    stated = {
        "entry/instrument/detector/data": np.concatenate([DARKS, FLATS, counts_of(views)]),
        "entry/sample/x_translation": (np.r_[0, 0, 5, 5, 1 + moves / 100], "mm"),
        "entry/sample/z_translation": (np.full(94, 7.0), "mm"),
    }
    scan = opened(NXTOMO | stated)
    if sign:
        np.testing.assert_allclose(scan.geometry.shifts, sign * moves, atol=1e-6)
        assert not warnings_of(scan)
    else:
        assert scan.geometry.shifts is None
        assert said(scan, "Warning: By /entry/sample/x_translation")


@pytest.mark.parametrize(
    ("stated", "upside_down", "mirrored"),
    [
        ({"y_flipped": True, "x_flipped": False}, True, False),
        ({"transformations/rx": (0, {"vector": [1, 0, 0]}), "transformations/ry": (180, {"vector": [0, 1, 0]})}, 0, 1),
        ({"transformations/ry": (180, {"vector": [0, 1, 0]}), "transformations/rz": (0, {"vector": [0, 0, 1]})}, 1, 0),
    ],
)
def test_flips_are_undone(opened, stated, upside_down, mirrored):
    scan = opened(NXTOMO | {f"entry/instrument/detector/{name}": value for name, value in stated.items()}, rows="0:2")
    assert_views(scan, (B[:, ::-1] if upside_down else B)[:, :2], HALF_TURN + 180 * mirrored)


def test_fields_belong_to_the_entry_of_the_frames(opened):
    bare = {name.replace("entry", "other"): value for name, value in NXTOMO.items() if "pixel" not in name}
    first = NXTOMO | {"entry/instrument/source/distance": (-1.0, "mm")}
    scan = opened(first | bare, data_path="other/instrument/detector/data")
    assert (scan.unit, scan.geometry.is_cone, warnings_of(scan)) == (None, False, [])
    with pytest.raises(dtomo.DtomoError, match="no angles"):
        opened(first | bare | {"other/sample/rotation_angle": None}, data_path="other/instrument/detector/data")


@pytest.mark.parametrize(
    "labels",
    [{"axes": "x:y:theta"}, {"dim0": "horizontal", "dim1": "vertical", "dim2": "angle"}, {"DIMENSION_LABELS": None}],
)
def test_labels_give_the_order_of_the_axes(tmp_path, labels):
    stored = {name: values.T for name, values in EXCHANGE.items()}
    path = write(tmp_path / "a.h5", stored | {"exchange/data": (COUNTS.T, {k: v for k, v in labels.items() if v})})
    if "DIMENSION_LABELS" in labels:
        with h5py.File(path, "r+") as file:
            for dimension, label in zip(file["exchange/data"].dims, ["x", "y", "rotation_angle"], strict=True):
                dimension.label = label
    assert_views(dtomo.open_scan(path))


def test_zarrs_labels_and_its_lost_flats(tmp_path):
    path = tmp_path / "a.zarr"
    zarr.create_array(path, name="data", data=COUNTS.swapaxes(0, 1), dimension_names=["row", "angle", "column"])
    zarr.create_array(path, name="flats", data=FLATS, chunks=(1, 6, 16))
    zarr.create_array(path, name="darks", data=DARKS)
    (path / "flats/c/1/0/2").unlink()
    scan = dtomo.open_scan(path, angles="0:180")
    assert_views(scan)
    assert said(scan, "flats lacks 1 of its chunks")


def write_master(folder, names, stride=1):
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    for number, name in enumerate(names):
        views = slice(number, None, 2) if stride == 2 else slice(45 * number, 45 * number + 45)
        layout[views] = h5py.VirtualSource(name, "frames", (45, 6, 64))
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write(folder / name, {"frames": COUNTS[views]})
    return write(folder / "master.h5", EXCHANGE | {"exchange/data": layout})


@pytest.mark.parametrize("stride", [1, 2])
def test_virtual_datasets_through_a_link_and_a_prefix(tmp_path, monkeypatch, stride):
    master = write_master(tmp_path / "raw", ["a/det.h5", "b/det.h5"], stride)
    if os.name == "posix":  # on Windows a link takes a privilege
        (tmp_path / "link.h5").symlink_to(master)
        assert_views(dtomo.open_scan(tmp_path / "link.h5"))
    moved = master.rename(tmp_path / "moved.h5")
    (tmp_path / "det.h5").write_bytes((tmp_path / "raw/a/det.h5").read_bytes())  # which cannot stand in for both
    with pytest.raises(dtomo.DtomoError, match=r"b/det.h5, which is missing"):
        dtomo.open_scan(moved)
    if stride == 1:  # HDF5 itself reads the variable only as it starts
        monkeypatch.setenv("HDF5_VDS_PREFIX", "${ORIGIN}/raw")
        assert_views(dtomo.open_scan(moved))


def test_a_source_that_was_cut_short_is_refused(tmp_path):
    master = write_master(tmp_path, ["a.h5", "b.h5"])
    write(tmp_path / "b.h5", {"frames": COUNTS[:20]})
    with pytest.raises(dtomo.DtomoError, match=r"b.h5.*cut short"):
        dtomo.open_scan(master)


def test_sources_and_links_at_a_url(tmp_path):
    write_master(tmp_path, ["a/det.h5", "b/det.h5"])
    write(tmp_path / "top.h5", {"exchange": h5py.ExternalLink("master.h5", "exchange")})
    memory = fsspec.filesystem("memory")
    memory.put(f"{tmp_path}/", f"/{tmp_path.name}", recursive=True)
    try:
        assert_views(dtomo.open_scan(f"memory://{tmp_path.name}/top.h5"))
    finally:
        memory.rm(f"/{tmp_path.name}", recursive=True)


@pytest.mark.parametrize(
    "filters",
    [
        {"compression": "gzip", "shuffle": True},
        {"compression": "lzf"},
        {"compression": "gzip", "fletcher32": True},
        dict(hdf5plugin.Blosc()),
        dict(hdf5plugin.Zstd()),
    ],
)
def test_chunks_are_decompressed_as_hdf5_does(tmp_path, filters):
    values = np.random.default_rng(0).integers(0, 50, (9, 70, 150)).astype(">u2")
    values[:2] = np.random.default_rng(0).integers(0, 1 << 16, (2, 70, 150))  # which does not shrink
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", values.shape, values.dtype, chunks=(2, 64, 128), fillvalue=7, **filters)
        file["data"][:8] = values[:8]
    values[8] = 7
    frames = dtomo.open_scan(tmp_path / "a.h5", angles="0:180", signal="line-integrals").frames
    np.testing.assert_array_equal(frames.read(slice(1, 9), slice(3, 69)), values[1:, 3:69])
