"""One writer for each output, by a lock and by a lease.

The lock is on a regular file, since NFS keeps a folder's locks to one node. It dies with its holder. But object
stores have no locks, and some mounts have none or keep them to one node without saying so. So a writer also holds a
lease: a small file of its own, which it rewrites every few seconds. A lease that nobody rewrites expires. That is
judged by watching it, since the clocks of two machines need not agree.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dtomo.errors import DtomoError, OutOfReach
from dtomo.store import files

LOCK = ".dtomo-lock"
LEASE = ".dtomo-lease-"
RENEW_SECONDS = 2.0
EXPIRY_SECONDS = 30.0
LOOK_SECONDS = 0.25

_held_here: set[str] = set()  # the names of this process's leases


class Taken(DtomoError):
    """Another run holds the claim."""


def is_claim(name: str) -> bool:
    """Whether this is the name of a lock or a lease. NFS renames a file that is deleted while it is open."""
    return name.startswith((LOCK, LEASE, ".nfs"))


class Claim:
    """A lease on `output`. `when_lost` is called if another run takes it over, having found it expired."""

    def __init__(self, output: str, when_lost: Callable[[], None] | None) -> None:
        self.output = output
        self.name = LEASE + uuid.uuid4().hex
        self.location = f"{output}/{self.name}"
        self.when_lost = when_lost
        self.is_lost = False
        self.is_over = threading.Event()

    def take(self, *, is_locked: bool) -> None:
        """Write ours, and then look for others. Of two that come at once, at least one sees the other, and yields."""
        _held_here.add(self.name)
        while True:
            _outwait(self.output, self._other_leases(), is_locked)
            with suppress(FileNotFoundError):  # a run that has just won may sweep up what we are writing
                self._write()
            if not self._other_leases():
                break
            files.remove(self.location)
            time.sleep(random.SystemRandom().uniform(0, RENEW_SECONDS))
        for name in self._leases():
            if name.endswith(".partial"):  # of a run that was killed as it renewed its lease
                files.remove(f"{self.output}/{name}")

    def release(self) -> None:
        _held_here.discard(self.name)
        with suppress(OSError, OutOfReach):  # then it expires
            files.remove(self.location)

    def keep(self) -> None:
        """Renew the lease until the run is over."""
        while not self.is_over.wait(RENEW_SECONDS):
            with suppress(Exception):  # the storage may be full or out of reach, which the run will find for itself
                if self._has_gone():
                    return
                self._write()

    def require(self) -> None:
        """Raise unless the output is still ours."""
        if self._has_gone():
            raise DtomoError(
                f"This run has lost its claim on {self.output}. Either the folder was deleted, or this run "
                f"stood still for over {EXPIRY_SECONDS:.0f} s and another took over."
            )

    def _has_gone(self) -> bool:
        if not self.is_lost and _content_of(self.location) is None:  # `exists` takes any error for a no
            self.is_lost = True
            if self.when_lost:
                self.when_lost()
        return self.is_lost

    def _other_leases(self) -> list[str]:
        return [name for name in self._leases() if name != self.name and not name.endswith(".partial")]

    def _leases(self) -> list[str]:
        return [name for name in files.names_in(self.output) if name.startswith(LEASE)]

    def _write(self) -> None:
        lease = {"host": socket.gethostname(), "among": _process_table(), "process": os.getpid(), "time": time.time()}
        files.write_bytes(self.location, json.dumps(lease).encode())


@contextmanager
def claimed(output: str, when_lost: Callable[[], None] | None = None) -> Iterator[Claim]:
    """Keep other runs from `output`, or raise if one is writing it."""
    with _locked(output) as is_locked:
        claim = Claim(output, when_lost)
        keeper = threading.Thread(target=claim.keep, name="dtomo-lease", daemon=True)
        try:
            claim.take(is_locked=is_locked)
            keeper.start()
            yield claim
        except Exception:
            if claim.is_lost:
                claim.require()  # which is the cause of whatever else went wrong
            raise
        finally:
            claim.is_over.set()
            if keeper.is_alive():
                keeper.join()
            claim.release()


def _outwait(output: str, names: list[str], is_locked: bool) -> None:
    """Delete these leases once they have expired. Raise if one is renewed."""
    watched = {name: _content_of(f"{output}/{name}") for name in names}
    deadline = time.monotonic() + EXPIRY_SECONDS
    while watched:
        has_expired = time.monotonic() > deadline
        for name, first_seen in list(watched.items()):
            content = _content_of(f"{output}/{name}")
            if content not in (first_seen, None):
                raise _another_run(output)
            if content is None or has_expired or _holder_is_dead(name, content, is_locked):
                files.remove(f"{output}/{name}")
                del watched[name]
        if watched:
            time.sleep(LOOK_SECONDS)


def _content_of(lease: str) -> bytes | None:
    try:
        return bytes(files.patiently(files.filesystem(lease).cat_file, lease))
    except FileNotFoundError:
        return None


def _holder_is_dead(name: str, content: bytes, is_locked: bool) -> bool:
    """Whether that is certain. It can be so only for a holder on this machine."""
    try:
        lease = json.loads(content)
        if lease["host"] != socket.gethostname():
            return False
        if lease["among"] != _process_table():  # then only the lock can tell
            return is_locked
        if lease["process"] == os.getpid():
            return name not in _held_here
        return bool(psutil.Process(lease["process"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
    except (ValueError, KeyError, TypeError):  # a lease is replaced in one step, so only a crash leaves half of one
        return True


def _process_table() -> str:
    """A process's number means something only until the machine boots again, and within one container."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""


@contextmanager
def _locked(output: str) -> Iterator[bool]:
    """Yields whether there are locks here."""
    if files.is_url(output) or os.name != "posix":
        yield False
        return
    path = f"{output}/{LOCK}"
    while True:
        files.make_folder(output)
        with open(path, "ab") as file:  # NFS locks only what is open for writing
            is_locked = _lock(file.fileno(), output)
            if not _is_still_at(path, file.fileno()):
                continue  # its last holder deleted it just now
            try:
                yield is_locked
            finally:
                if _is_still_at(path, file.fileno()):
                    files.remove(path)
            return


def _lock(descriptor: int, output: str) -> bool:
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _another_run(output) from None
    except OSError:
        return False
    return True


def _is_still_at(path: str, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(descriptor))
    except OSError:
        return False


def _another_run(output: str) -> Taken:
    return Taken(f"Another run is writing {output}. Wait for it, cancel it, or choose another name.")
