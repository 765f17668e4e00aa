"""S3, as moto's server on loopback imitates it."""

import os

import numpy as np
import pytest

import dtomo
from dtomo.store import files, header, locking, replacing
from tests.support import sparse_system, unlike_slices, write_exchange

pytestmark = pytest.mark.slow
QUICKLY = {"method": "fbp", "center": 31.5}


@pytest.fixture(scope="module")
def bucket():
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        s3fs.S3FileSystem.clear_instance_cache()
        bucket = s3fs.S3FileSystem(use_listings_cache=False)
        bucket.makedirs("stores", exist_ok=True)
        yield bucket
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture
def scan(tmp_path):
    return write_exchange(tmp_path / "scan.h5", unlike_slices(2))


def test_everything_can_live_in_an_object_store(bucket, scan):
    bucket.put(str(scan), "stores/all/scan.h5")
    options = {"max_iterations": 2, "block_slices": 1}
    result = dtomo.reconstruct("s3://stores/all/scan.h5", "s3://stores/all/out.zarr", streaming=True, **options)
    np.testing.assert_array_equal(result.x, dtomo.reconstruct(scan, **options).x)
    assert bucket.ls("stores/all") == ["stores/all/out.png", "stores/all/out.zarr", "stores/all/scan.h5"]
    S, b = sparse_system()
    np.testing.assert_allclose(dtomo.save_matrix(S, "s3://stores/A.zarr").T @ b, S.T @ b)


def test_a_name_is_no_pattern(bucket, scan):
    neighbours = [f"stores/names/{name}" for name in ("run1 #%20.zarr/0/c/0", "run1 #%20.zarr.scratch/zarr.json")]
    neighbours += [f"stores/names/runxy{ending}" for ending in (".zarr/0/zarr.json", ".zarr.scratch/sinogram/0/c")]
    for path in neighbours:
        bucket.pipe_file(path, b"theirs")
    wanted = np.asarray(dtomo.reconstruct(scan, **QUICKLY).x)
    dtomo.reconstruct(scan, "s3://stores/names/run[1] #%20.zarr", **QUICKLY | {"center": 30})
    for name in ("run[1] #%20", "run*?"):
        result = dtomo.reconstruct(scan, f"s3://stores/names/{name}.zarr", overwrite=True, **QUICKLY)
        np.testing.assert_array_equal(result.x, wanted)
    assert [bucket.cat_file(path) for path in neighbours] == [b"theirs"] * 4
    left_over = [path for path in bucket.find("stores/names") if ".scratch" in path or ".dtomo-" in path]
    assert left_over == [path for path in neighbours if ".scratch" in path]


@pytest.mark.parametrize("name", ["a::b.zarr", "a?versionId=1.zarr"])
def test_a_name_that_cannot_be_literal_is_refused(bucket, scan, name):
    with pytest.raises(dtomo.DtomoError, match="not part of a name"):
        dtomo.reconstruct(scan, f"s3://stores/{name}")


def test_an_empty_folder_of_a_web_console_is_no_foreign_file(bucket, scan):
    for key in ("empty.zarr/", "empty.zarr.scratch/"):
        bucket.call_s3("put_object", Bucket="stores", Key=key, Body=b"")
    assert dtomo.reconstruct(scan, "s3://stores/empty.zarr", **QUICKLY).x.shape == (2, 64, 64)


def test_a_missing_bucket_is_named(bucket, scan, tmp_path):
    for place in ({"output": "s3://absent/out.zarr"}, {"output": tmp_path / "out.zarr", "scratch": "s3://absent/x"}):
        with pytest.raises(dtomo.DtomoError, match="no bucket s3://absent"):
            dtomo.reconstruct(scan, **place)
    assert not bucket.exists("absent")


def test_a_lease_keeps_a_second_run_out(bucket, scan):
    with locking.claimed("s3://stores/busy.zarr"), pytest.raises(dtomo.DtomoError, match="Another run is writing"):
        dtomo.reconstruct(scan, "s3://stores/busy.zarr", resume=True, **QUICKLY)


def test_a_replacement_that_is_cut_off_at_any_copy_is_finished(monkeypatch):
    out = "memory://stores/replaced.zarr"  # which copies as S3 does, and much sooner than moto
    carry_over = files.carry_over
    dtomo.save_matrix(np.eye(4), out)
    for copies in range(3):

        def cut_off(source, target, left=[copies]):  # noqa: B006
            carry_over(source, target)
            left[0] -= 1
            if left[0] < 0:
                raise KeyboardInterrupt

        wanted = (copies + 2.0) * np.eye(4)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(files, "carry_over", cut_off)
            dtomo.save_matrix(dtomo.matrix(wanted, block_rows=2), out, overwrite=True)
        replacing.settle(out)
        assert header.peek(out)["complete"]
        np.testing.assert_array_equal(dtomo.matrix(out).to_scipy().toarray(), wanted)
