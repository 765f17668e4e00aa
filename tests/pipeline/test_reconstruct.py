import json
from pathlib import Path

import dask
import dask.array as da
import h5py
import jsonschema
import numpy as np
import pytest
import referencing
import zarr

import dtomo
from dtomo.store.arrays import StoredArray
from tests.support import (
    HALF_TURN,
    D,
    M,
    disc_image,
    disc_sinogram,
    geometry_of,
    noisy,
    radii,
    relative,
    unlike_slices,
    write_exchange,
)

METHODS = ["cgls", "sirt", "block-kaczmarz"]


def volume_of(b, angles=HALF_TURN, geometry=None, **options):
    return np.asarray(dtomo.reconstruct(b, geometry=geometry_of(b, angles, **(geometry or {})), **options).x)


@pytest.mark.parametrize("columns", [64, 65])
def test_a_centred_disc_stays_centred(columns):
    result = dtomo.reconstruct(disc_sinogram(D, columns=columns), angles="0:180")
    image, middle = np.asarray(result.x)[0], (columns - 1) / 2
    assert result.center == pytest.approx(middle, abs=0.02)
    assert [image.sum(axis) @ np.arange(columns) / image.sum() for axis in (0, 1)] == pytest.approx(
        [middle] * 2, abs=0.05
    )


def test_the_small_disc_is_right_of_the_middle_and_above_it():
    rows, columns = np.nonzero(volume_of(disc_sinogram(M))[0] > 0.045)
    assert (rows.mean(), columns.mean()) == pytest.approx((31.5 - 5, 31.5 + 10), abs=0.1)


@pytest.mark.parametrize("method", [*METHODS, "fbp"])
@pytest.mark.parametrize("pixel_size", [1, 0.1, 0.001])
def test_values_are_per_unit_of_the_pixel_size(method, pixel_size):
    image = volume_of(disc_sinogram(D), geometry={"pixel_size": pixel_size}, method=method)[0]
    assert image[radii(64) < 15].mean() == pytest.approx(0.02 / pixel_size, rel=0.02)


def test_negative_line_integrals_are_left_as_they_are():
    assert volume_of(-disc_sinogram(D))[0][radii(64) < 15].mean() == pytest.approx(-0.02, rel=0.02)
    assert volume_of(-disc_sinogram(D), method="sirt", bounds=(0, None)).min() == 0


@pytest.mark.parametrize("method", METHODS)
def test_nothing_to_fit_is_no_division_by_zero(method):
    b = unlike_slices(3)
    assert not volume_of(0 * b, method=method).any()
    b[:, 1] = 0
    volume = volume_of(b, method=method)
    assert np.isfinite(volume).all()
    assert not volume[1].any()
    A, exact = dtomo.projector(geometry_of(b)), np.repeat(disc_image(M)[None], 3, axis=0).astype(np.float32)
    np.testing.assert_allclose(
        dtomo.solve(A, A @ exact, method=method, x0=exact, stop=None, max_iterations=5).x, exact, atol=1e-7
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("side", [20, 100])
def test_unseen_voxels_keep_their_start(method, side):
    b = disc_sinogram(D, np.zeros(1))
    image = volume_of(
        b, [0.0], method=method, x0=np.full((1, side, side), 0.5), volume_shape=(1, side, side), max_iterations=5
    )[0]
    assert np.isfinite(image).all()
    assert (image[:, :17] == 0.5).all() == (side == 100)
    assert (image[:, side // 2] != 0.5).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_blocks_threads_workers_and_streaming_change_nothing(method, client):
    b = unlike_slices()
    g = geometry_of(b, center=31.5)
    with dask.config.set(num_workers=1):
        wanted = dtomo.reconstruct(b, geometry=g, method=method)
    for options in (
        {"block_slices": 1},
        {"block_slices": 3, "streaming": True},
        {"block_slices": 3, "client": client},
        {"block_slices": 7, "client": client},
    ):
        found = dtomo.reconstruct(b, geometry=g, method=method, **options)
        assert (found.iterations, found.stop_reason) == (wanted.iterations, wanted.stop_reason)
        assert relative(np.asarray(found.x), np.asarray(wanted.x)) < 1e-6


@pytest.mark.slow
def test_all_kinds_of_array_give_the_same(tmp_path, client):
    b = unlike_slices(3)
    zarr.create_array(tmp_path / "b.zarr", data=b, chunks=(10, 1, 64))
    wanted, kept = volume_of(b), b.copy()
    for form in (
        np.asfortranarray(b),
        b.astype(">f8"),
        b[::-1].copy()[::-1],
        da.from_array(b, chunks=20),
        zarr.open_array(tmp_path / "b.zarr"),
    ):
        np.testing.assert_array_equal(volume_of(form), wanted)
    np.testing.assert_array_equal(dtomo.reconstruct(tmp_path / "b.zarr", geometry=geometry_of(b)).x, wanted)
    np.testing.assert_array_equal(volume_of(da.from_array(b, chunks=20), client=client), wanted)
    np.testing.assert_array_equal(b, kept)


def test_wrong_angles_are_refused_before_anything_is_written(tmp_path):
    scan = write_exchange(tmp_path / "scan.h5", disc_sinogram(D), HALF_TURN[:89])
    with pytest.raises(dtomo.DtomoError, match=r"89 angles.*90 images"):
        dtomo.reconstruct(scan, tmp_path / "out.zarr")
    write_exchange(scan, disc_sinogram(D), np.where(HALF_TURN == 10, np.nan, HALF_TURN))
    with pytest.raises(dtomo.DtomoError, match=r"Angle 5.*NaN"):
        dtomo.reconstruct(scan, tmp_path / "out.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


def test_pure_noise_gets_a_message_and_no_axis(tmp_path, random):
    with pytest.raises(dtomo.DtomoError, match=r"only noise.*--center"):
        dtomo.reconstruct(random.standard_normal((90, 1, 128)), tmp_path / "out.zarr", angles="0:180")
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_unasked(tmp_path, random):
    scan, out = write_exchange(tmp_path / "scan.h5", disc_sinogram(M)), tmp_path / "out.zarr"
    (tmp_path / "out.png").write_bytes(b"mine")
    first = np.asarray(dtomo.reconstruct(scan, out).x)
    with pytest.raises(dtomo.DtomoError, match="--overwrite"):
        dtomo.reconstruct(scan, out)
    with pytest.raises(dtomo.DtomoError, match="only noise"):
        dtomo.reconstruct(random.standard_normal((90, 1, 64)), out, angles="0:180", overwrite=True)
    np.testing.assert_array_equal(zarr.open_group(out)["0"], first)
    (out / "notes.txt").write_text("mine")
    assert dtomo.reconstruct(scan, out, overwrite=True, max_iterations=1).iterations == 1
    assert ((out / "notes.txt").read_text(), (tmp_path / "out.png").read_bytes()) == ("mine", b"mine")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out-1.png", "out.png", "out.zarr", "scan.h5"]
    with pytest.raises(dtomo.DtomoError, match="did not write"):
        dtomo.reconstruct(disc_sinogram(M), tmp_path, angles="0:180", overwrite=True)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    b = unlike_slices(5, columns=301)
    options = {"pixel_size": 0.5, "unit": "um", "max_iterations": 2, "block_slices": 2}
    return dtomo.reconstruct(b, tmp_path_factory.mktemp("volume") / "out.zarr", angles=HALF_TURN, **options)


def test_the_output_has_levels_a_voxel_size_and_a_record(stored):
    group = zarr.open_group(stored.output, mode="r")
    image, record = group.attrs["ome"]["multiscales"][0], group.attrs["dtomo"]
    assert [group[level["path"]].shape for level in image["datasets"]] == [(5, 301, 301), (3, 151, 151), (2, 76, 76)]
    assert group["1"][1, 75, 70] == pytest.approx(group["0"][2:4, 150:152, 140:142].mean())
    assert (image["datasets"][1]["coordinateTransformations"][0]["scale"], image["axes"][0]["unit"]) == (
        [1, 1, 1],
        "micrometer",
    )
    assert (record["complete"], record["choices"]["method"], record["summary"]["center"]) == (
        True,
        "cgls",
        stored.center,
    )
    assert Path(stored.record["picture"]).read_bytes().startswith(b"\x89PNG")


def test_the_output_is_valid_ome_zarr(stored, reference):
    schemas = {
        path.stem: json.loads(path.read_text()) for path in (reference / "data/ngff-0.5-schemas").glob("*.schema")
    }
    known = referencing.jsonschema.DRAFT202012
    registry = referencing.Registry().with_resources(
        (schema["$id"], known.create_resource(schema)) for schema in schemas.values()
    )
    attributes = json.loads(Path(stored.output, "zarr.json").read_text(), parse_constant=pytest.fail)["attributes"]
    assert not list(jsonschema.Draft202012Validator(schemas["strict_image"], registry=registry).iter_errors(attributes))


def test_an_independent_reader_opens_the_output(stored):
    io, reader = pytest.importorskip("ome_zarr.io"), pytest.importorskip("ome_zarr.reader")
    levels = next(reader.Reader(io.parse_url(stored.output))()).data
    assert len(levels) == 3
    np.testing.assert_array_equal(levels[0], stored.x)


def test_a_missing_chunk_is_an_error(tmp_path):
    result = dtomo.reconstruct(disc_sinogram(D), tmp_path / "out.zarr", angles="0:180", max_iterations=1)
    (tmp_path / "out.zarr/0/c/0/0/0").unlink()
    with pytest.raises(dtomo.DtomoError, match="missing"):
        np.asarray(result.x)


def test_a_source_of_single_projections_is_read_once_after_its_check(tmp_path, monkeypatch):
    reads = []

    class Counting(zarr.storage.WrapperStore):
        async def get(self, key, *arguments, **options):
            reads.append(key)
            return await super().get(key, *arguments, **options)

    b = unlike_slices(6)
    zarr.create_array(tmp_path / "b.zarr", data=b, chunks=(1, 6, 64))
    monkeypatch.setattr("dtomo.pipeline.ingest.PIECE_BYTES", (1, 10_000))
    monkeypatch.setattr("dtomo.estimation.checks.stage.affordable_views", lambda scan: np.arange(0, 90, 9))
    volume_of(zarr.open_array(Counting(zarr.storage.LocalStore(tmp_path / "b.zarr"))), block_slices=2, max_iterations=2)
    chunks = [key for key in reads if key.startswith("c/")]
    assert sorted(chunks[-90:]) == sorted(f"c/{view}/0/0" for view in range(90))
    assert len(chunks) == 2 * 10 + 12 + 90  # the bands and the small copy, the survey of the detector, and the pass


@pytest.mark.parametrize("method", ["cgls", "sirt", "block-kaczmarz", "kaczmarz"])
@pytest.mark.slow
def test_one_stored_slice_serves_a_stack(method, tmp_path):
    b = unlike_slices(5)
    one_slice = dtomo.projector(dtomo.ParallelBeam(HALF_TURN, (1, 64)))
    dtomo.save_matrix(dtomo.matrix(one_slice.to_scipy(), block_rows=2000, block_columns=3000), tmp_path / "A.zarr")
    options = {"method": method, "stop": None, "max_iterations": 3}
    found = dtomo.reconstruct(b, matrix=tmp_path / "A.zarr", block_slices=3, **options)
    assert relative(np.asarray(found.x), volume_of(b, center=31.5, **options)) < 1e-4


def test_each_slice_with_its_own_axis_is_as_if_alone():
    axes, options = [29, 30.25, 31.5, 32.75], {"method": "sirt", "stop": None, "max_iterations": 20}
    slices = [disc_sinogram(M, center=axis) for axis in axes]
    together = volume_of(np.concatenate(slices, axis=1), center=axes, block_slices=3, **options)
    assert (
        relative(together, [volume_of(b, center=axis, **options)[0] for b, axis in zip(slices, axes, strict=True)])
        < 1e-6
    )


def test_known_shifts_do_no_harm(random):
    shifts, angles = random.uniform(-3, 3, 90), random.permutation(HALF_TURN)
    moved = volume_of(
        noisy(disc_sinogram(M, angles, center=31.5 + shifts), 0.01), angles, {"shifts": shifts}, method="block-kaczmarz"
    )
    still = volume_of(noisy(disc_sinogram(M), 0.01), method="block-kaczmarz")
    assert relative(moved, disc_image(M)) < 1.2 * relative(still, disc_image(M))


def test_shuffled_views_give_the_same(random):
    b, order = noisy(disc_sinogram(M, center=33.3), 0.01), random.permutation(90)
    assert (
        relative(volume_of(b[order], HALF_TURN[order], method="block-kaczmarz"), volume_of(b, method="block-kaczmarz"))
        < 1e-5
    )


@pytest.mark.parametrize("method", [*METHODS, "fbp"])
def test_an_offset_axis_gets_a_wide_grid_and_no_ring(method):
    angles = np.arange(0, 360, 1.5)
    result = dtomo.reconstruct(
        noisy(disc_sinogram([(0, 0, 45, 0.02)], angles, center=8), 0.003), angles=angles, method=method
    )
    image = np.asarray(result.x)[0]
    assert (result.center, len(image)) == (pytest.approx(8, abs=0.25), 112)
    rings = [image[abs(radii(112) - radius) < 1].mean() for radius in range(2, 40)]
    assert rings == pytest.approx([0.02] * 38, rel=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_an_object_wider_than_the_view_has_no_bright_rim(method):
    result = dtomo.reconstruct(noisy(disc_sinogram([(0, 0, 60, 0.02)]), 0.002), angles="0:180", method=method)
    image = np.asarray(result.x)[0]
    assert any("wider than the view" in notice for notice in result.notices)
    assert image.shape == (64, 64)
    assert image[abs(radii(64) - 30) < 2].mean() < 1.1 * image[radii(64) < 10].mean()
    assert image[radii(64) < 10].mean() == pytest.approx(0.02, rel=0.1)


def test_the_plan_counts_in_64_bits_and_keeps_files_few(tmp_path):
    def plan(side):
        g = dtomo.ParallelBeam(np.linspace(0, 180, side, endpoint=False), np.array([side, side], np.int32))
        b = da.zeros((side,) * 3, dtype="f4", chunks=(1, side, side))
        return dtomo.reconstruct(b, tmp_path / "out.zarr", geometry=g, dry_run=True, workers=8, memory_limit="8GiB")

    assert plan(1300).unknowns == 2_197_000_000
    assert "2,197,000,000 voxels" in str(plan(1300))
    assert plan(2048).as_dict()["way"] == "slab by slab"
    assert plan(2048).as_dict()["files"] <= 4096
    assert not list(tmp_path.iterdir())


def test_a_limit_that_no_plan_meets_is_refused(tmp_path):
    with pytest.raises(dtomo.DtomoError, match=r"needs about [\d.]+ MiB.*limit is 50.0 MiB"):
        dtomo.reconstruct(disc_sinogram(D), tmp_path / "out.zarr", angles="0:180", workers=1, memory_limit="50MiB")


def test_stores_of_format_version_1_open(tmp_path):
    fixtures = Path(__file__).parents[1] / "fixtures/version-1"
    np.testing.assert_array_equal(
        dtomo.matrix(fixtures / "matrix.zarr").to_scipy().toarray(), np.arange(12).reshape(4, 3)
    )
    np.testing.assert_allclose(StoredArray(f"{fixtures}/solution.zarr/0")[:], [1, 2, 3])
    for name in ("volume", "posterior"):
        dtomo.export(fixtures / f"{name}.zarr", tmp_path / f"{name}.h5")
        with h5py.File(tmp_path / f"{name}.h5") as file:
            assert file["volume"][0, 3:5, 3:5].mean() == pytest.approx(0.5, rel=0.15)
            assert file["volume"].attrs["voxel_size"].tolist() == [2, 2, 2]
