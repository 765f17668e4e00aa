"""Making what was written to a file system outlive a power cut.

A file's content is safe once the file is synced, and its name once the folder that holds it is. Until then either
may be lost, in any order. An object store has nothing to sync: what it has accepted, it keeps.
"""

import errno
import os

# What a file system answers that cannot sync, or that will not let us open a folder which we may only pass through.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES, errno.EPERM, errno.EROFS)


def sync_file(path: str) -> None:
    _sync(os.open(path, os.O_RDWR))  # Windows syncs only what is open for writing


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
