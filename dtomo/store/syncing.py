"""Making what was written to a file system outlive a power cut.

A file's content is safe once the file is synced, and its name once the folder that holds it is. Until then either
may be lost, in any order. An object store has nothing to sync: what it has accepted, it keeps.
"""

import errno
import os
import sys
from contextlib import suppress

import numpy as np

# What a file system answers that cannot sync, or that will not let us open a folder which we may only pass through.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES, errno.EPERM, errno.EROFS)

PAGE = 4096  # bytes
LEAST_DIRECT_BYTES = 1 << 23


def write_past_the_cache(descriptor: int, content: memoryview) -> memoryview:
    """Hand the whole pages of a large file straight to the disk, if the file system allows. Returns the rest.

    A file that is synced has to wait for the disk anyway. On its way through the system's cache it would cost a core
    as much time again, and push out the scan, which is still needed.
    """
    if sys.platform != "linux" or content.nbytes < LEAST_DIRECT_BYTES:
        return content
    import fcntl

    content = content.cast("B")
    if np.frombuffer(content, np.uint8).ctypes.data % PAGE:
        return content
    written = 0
    usual = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    with suppress(OSError):  # the usual way will write it, or meet the same fault and tell it
        fcntl.fcntl(descriptor, fcntl.F_SETFL, usual | os.O_DIRECT)
        written = os.write(descriptor, content[: len(content) // PAGE * PAGE])
    fcntl.fcntl(descriptor, fcntl.F_SETFL, usual)
    return content[written:]


def sync_file(path: str) -> None:
    # Windows syncs only what is open for writing, and would take a last byte of 0x1A off a file that is open as text.
    _sync(os.open(path, os.O_RDWR | getattr(os, "O_BINARY", 0)))


def sync_folder(path: str) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:  # as for every folder on Windows
        return
    _sync(descriptor)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def sync_names(path: str, within: str) -> None:
    """Sync the folders that lead to `path`, from its own up to `within`."""
    folder = os.path.dirname(path)
    sync_folder(folder)
    if len(folder) > len(within):
        sync_names(folder, within)


def nearest_folder(path: str) -> str:
    """The last one on the way to `path` that exists. All below it will be new, and so need syncing."""
    folder = os.path.dirname(path)
    if os.path.exists(folder) or folder == path:
        return folder
    return nearest_folder(folder)
