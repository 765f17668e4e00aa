"""S3, as moto imitates it and as SeaweedFS serves it, on loopback."""

import re
import shutil
from collections import Counter

import numpy as np
import pytest

import dtomo
from dtomo.store import files, header, locking, outputs, replacing
from dtomo.store.arrays import StoredArray
from dtomo.store.ranged_files import first_bytes, open_binary
from dtomo.store.state import StoredBlock
from tests.store.s3_servers import FAULTS, Relay, moto, reached_at, seaweed
from tests.support import sparse_system, unlike_slices, write_exchange

pytestmark = pytest.mark.slow
QUICKLY = {"method": "fbp", "center": 31.5}


@pytest.fixture(scope="module", params=[moto, seaweed])
def server(request, tmp_path_factory):
    if request.param is seaweed and not shutil.which("weed"):
        pytest.skip("SeaweedFS is not installed")
    with request.param(tmp_path_factory.mktemp("s3")) as port, Relay(port) as relay, reached_at(relay.port) as bucket:
        yield relay, bucket


@pytest.fixture
def bucket(server):
    return server[1]


@pytest.fixture
def relay(server):
    yield server[0]
    server[0].fault_for = lambda _: None
    files.exists("s3://stores/anything")  # an answer ends the outage


@pytest.fixture
def scan(tmp_path):
    return write_exchange(tmp_path / "scan.h5", unlike_slices(2))


def test_everything_can_live_in_an_object_store(bucket, scan):
    bucket.put(str(scan), "stores/all/scan.h5")
    options = {"max_iterations": 2, "block_slices": 1}
    result = dtomo.reconstruct("s3://stores/all/scan.h5", "s3://stores/all/out.zarr", streaming=True, **options)
    np.testing.assert_array_equal(result.x, dtomo.reconstruct(scan, **options).x)
    assert {path.split("/")[2] for path in bucket.find("stores/all")} == {"out.png", "out.zarr", "scan.h5"}
    S, b = sparse_system()
    np.testing.assert_allclose(dtomo.save_matrix(S, "s3://stores/A.zarr").T @ b, S.T @ b)


def test_the_folders_of_a_deleted_store_are_not_in_the_way(bucket):
    files.write_bytes("s3://stores/deleted.zarr/0/c/0", b"0")
    files.remove("s3://stores/deleted.zarr/0")
    assert outputs.check("s3://stores/deleted.zarr", overwrite=False) is None


def test_a_file_that_was_replaced_is_read_anew(bucket):
    for content in (b"old", b"new"):
        files.write_bytes("s3://stores/replaced", content)
        assert first_bytes("s3://stores/replaced", 3) == content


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


@pytest.mark.parametrize("fault", FAULTS)
def test_every_kind_of_request_outlasts_an_outage(relay, fault):
    struck = Counter()

    def twice_each(request):  # which is as often as the client library tries by itself
        struck[request] += 1
        return fault if struck[request] <= 2 else None

    values = np.arange(4096, dtype=np.float32).reshape(64, 64)
    store = f"s3://stores/outage/{fault}"
    files.write_bytes(f"{store}/plain", values.tobytes())
    array = StoredArray.create(f"{store}/0", values.shape, values.dtype, piece=values.shape)
    array[:] = values
    block = StoredBlock.write(f"{store}/block", values)
    relay.fault_for = twice_each
    np.testing.assert_array_equal(array[:], values)
    np.testing.assert_array_equal(block.read(), values)
    with open_binary(f"{store}/plain") as file:
        file.seek(8192)
        assert file.read(8) == values.tobytes()[8192:8200]
    files.write_bytes(f"{store}/a", b"1")
    files.move_files({f"{store}/a": f"{store}/b[1]"}, within=store)
    assert files.names_in(store) == ["0", "b[1]", "block", "plain"]
    files.remove(f"{store}/b[1]")
    relay.fault_for = lambda _: None
    assert not files.exists(f"{store}/b[1]")
    assert {request.split()[0] for request in struck} == {"GET", "HEAD", "PUT", "POST", "DELETE"}


def test_an_upload_in_parts_is_made_again_if_its_last_reply_is_lost(relay):
    faults = ["no reply"] * 2
    relay.fault_for = lambda request: faults.pop() if faults and re.match(r"POST .*uploadId", request) else None
    content = bytes(range(256)) * (11 << 12)
    files.filesystem("s3://stores").pipe_file("s3://stores/parts", content, chunksize=5 << 20)
    assert not faults
    assert files.filesystem("s3://stores").cat_file("s3://stores/parts") == content


@pytest.mark.parametrize(
    "moment", ["PUT .*drafts.*draft ", "GET .*sinogram/(0|frames|references)/c", "PUT .*zarr/0/c/"]
)
def test_a_long_outage_ends_the_run_in_one_line_and_it_resumes(relay, scan, moment, monkeypatch):
    monkeypatch.setattr("dtomo.store.patient_s3.PATIENCE_SECONDS", 0.3)
    monkeypatch.setattr("dtomo.store.locking.EXPIRY_SECONDS", 0.3)
    out = f"s3://stores/long/{len(moment)}.zarr"
    since = []

    def from_that_moment(request):
        if since or re.match(moment, request):
            since.append(request)
            return "half a reply" if len(since) == 1 else "no connection"

    relay.fault_for = from_that_moment
    with pytest.raises(dtomo.DtomoError, match=r"\AThe S3 server has not answered [^\n]* --resume.\Z"):
        dtomo.reconstruct(scan, out, **QUICKLY)
    relay.fault_for = lambda _: None
    resumed = dtomo.reconstruct(scan, out, resume=True, **QUICKLY)
    np.testing.assert_array_equal(resumed.x, dtomo.reconstruct(scan, **QUICKLY).x)


def test_a_scan_is_read_in_large_ranges(bucket, relay, tmp_path):
    angles = np.arange(360) / 2
    scan = write_exchange(tmp_path / "scan.h5", unlike_slices(32, 128, angles), angles)
    bucket.put(str(scan), "stores/ranges/scan.h5")
    requests = []
    relay.fault_for = requests.append
    result = dtomo.reconstruct("s3://stores/ranges/scan.h5", tmp_path / "out.zarr", method="fbp")
    assert sum(request.startswith("GET") for request in requests) < 90
    np.testing.assert_array_equal(result.x, dtomo.reconstruct(scan, method="fbp").x)
