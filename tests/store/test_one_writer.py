"""Locks as NFS has them, as a mount has that keeps them to one node, and none at all."""

import errno
import json
import os
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import dtomo
from dtomo.store import files, header, locking
from tests.support import unlike_slices

try:
    from fcntl import flock as real_flock
except ImportError:  # Windows, where there are only leases
    real_flock = None


def lock_by(flock, monkeypatch):
    if real_flock:
        monkeypatch.setattr("fcntl.flock", flock)


def as_on_nfs(descriptor, how):
    if not stat.S_ISDIR(os.fstat(descriptor).st_mode):
        real_flock(descriptor, how)


def without_locks(descriptor, how):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.fixture(autouse=True)
def short_leases(monkeypatch):
    for name, seconds in (("RENEW_SECONDS", 0.02), ("LOOK_SECONDS", 0.01)):
        monkeypatch.setattr(locking, name, seconds)


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("dtomo.plot.reports.reconstruction_report", lambda *_, **__: 1 / 0)


def leave_a_lease(out, **fields):
    lease = {"host": locking.socket.gethostname(), "among": locking._process_table(), "process": os.getpid()}
    files.write_bytes(f"{out}/{locking.LEASE}old", json.dumps(lease | fields).encode())


def reconstruct(out, **options):
    settings = {"angles": "0:180", "center": 31.5, "method": "sirt", "stop": None, "max_iterations": 3}
    return dtomo.reconstruct(unlike_slices(1), out, resume=True, **settings | options)


@pytest.mark.parametrize("flock", [as_on_nfs, without_locks, lambda *_: None], ids=["NFS", "none", "node's own"])
def test_a_job_that_is_submitted_twice_leaves_the_first_alone(tmp_path, monkeypatch, flock):
    lock_by(flock, monkeypatch)
    out = tmp_path / "out.zarr"
    refusals = []

    def submit_again(event):
        if event.iteration == 2:
            for host in (locking.socket.gethostname(), "another"):
                monkeypatch.setattr(locking.socket, "gethostname", lambda host=host: host)
                with pytest.raises(dtomo.DtomoError, match="Another run is writing") as refusal:
                    reconstruct(out)
                refusals.append(refusal)

    assert reconstruct(out, callback=submit_again).iterations == 3
    assert refusals
    assert not [name for name in os.listdir(out) if locking.is_claim(name)]


def test_of_many_that_come_at_once_only_one_writes_at_a_time():
    inside = []

    def try_to_write(_):
        try:
            with locking.claimed("memory://lab/contested.zarr"):
                inside.append(None)
                time.sleep(0.1)
                together = len(inside)
                inside.pop()
                return together
        except dtomo.DtomoError:
            return 0

    with ThreadPoolExecutor(8) as pool:
        assert max(pool.map(try_to_write, range(8))) == 1


def test_the_lease_of_another_machine_must_expire_first(tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "EXPIRY_SECONDS", 0.2)
    leave_a_lease(tmp_path, host="another", time=0)  # its clock says nothing
    began = time.monotonic()
    with locking.claimed(str(tmp_path)):
        assert time.monotonic() - began > locking.EXPIRY_SECONDS
    assert not list(tmp_path.iterdir())


@pytest.mark.timeout(20)
def test_that_of_a_dead_process_on_this_machine_need_not(tmp_path, monkeypatch):
    lock_by(without_locks, monkeypatch)
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        leave_a_lease(tmp_path, process=ended.pid)
    with locking.claimed(str(tmp_path)):
        assert not (tmp_path / f"{locking.LEASE}old").exists()


def test_a_run_whose_lease_was_taken_over_ends_and_deletes_nothing(tmp_path):
    out = tmp_path / "out.zarr"

    def take_over(event):
        if event.iteration == 1:
            lease = next(out.glob(locking.LEASE + "?" * 32))
            while lease.exists():  # it may be renewed just as it is deleted
                files.remove(files.absolute(lease))
                time.sleep(0.1)

    with pytest.raises(dtomo.DtomoError, match="another took over"):
        reconstruct(out, callback=take_over)
    assert not header.peek(str(out))["complete"]
    assert (tmp_path / "out.zarr.scratch/sinogram").exists()


def test_a_file_that_somebody_has_open_for_a_moment_is_still_replaced_and_deleted(tmp_path):
    """Which only Windows refuses."""
    location = files.absolute(tmp_path / "zarr.json")
    files.write_json(location, "old")
    for change, wanted in ((lambda: files.write_json(location, "new"), "new"), (lambda: files.remove(location), None)):
        with ThreadPoolExecutor(1) as pool:
            with open(location, "rb"):
                changed = pool.submit(change)
                time.sleep(0.1)
            changed.result()
        assert files.read_json(location) == wanted
