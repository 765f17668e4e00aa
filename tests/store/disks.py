"""Imitations of a disk that loses its power, and of one that fills up."""

import builtins
import errno
import os
import re
import shutil
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

CHANGES = ("mkdir", "rmdir", "remove", "unlink", "replace", "rename", "link")


class WatchedDisk:
    """Notes what a crash would leave of `root` after each write, sync, rename and delete, in three ways:

    - the power fails, and only what was synced is left;
    - the power fails, and all names had reached the disk, but files that were not synced hold zeros;
    - the process is killed, and all is left.

    A state maps each path to its content, or to None for a folder. What is there at the start counts as synced.
    """

    def __init__(self, root):
        self.root = Path(root)
        self.steps = 0
        self.states = {}
        self._synced = {}  # by inode: a file's content, or a folder's entries
        self._pinned = {}  # open descriptors, so that no inode's number is used again
        self._lock = threading.RLock()
        for path in (self.root, *self.root.rglob("*")):
            self._sync(path)

    def _inode(self, path):
        number = os.stat(path).st_ino
        if number not in self._pinned:
            self._pinned[number] = os.open(path, os.O_RDONLY)
        return number

    def _sync(self, path):
        if path.is_dir():
            self._synced[self._inode(path)] = {one.name: (self._inode(one), one.is_dir()) for one in path.iterdir()}
        else:
            self._synced[self._inode(path)] = path.read_bytes()

    def _only_synced(self, folder, prefix=""):
        for name, (inode, is_folder) in self._synced.get(folder, {}).items():
            yield prefix + name, None if is_folder else self._synced.get(inode, b"")
            if is_folder:
                yield from self._only_synced(inode, f"{prefix}{name}/")

    def _note(self):
        self.steps += 1
        everything = state_of(self.root)
        with_zeros = {
            name: content and self._synced.get(os.stat(self.root / name).st_ino, bytes(len(content)))
            for name, content in everything.items()
        }
        for state in (dict(self._only_synced(self._inode(self.root))), with_zeros, everything):
            self.states.setdefault(essence_of(state), state)

    @contextmanager
    def watching(self):
        def watched(change):
            def call(*arguments, **keywords):
                with self._lock:
                    change(*arguments, **keywords)
                    self._note()

            return call

        def sync(descriptor):
            path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
            self._note()  # of the write that comes before it
            if path.is_relative_to(self.root):
                self._sync(path)

        with pytest.MonkeyPatch.context() as patch:
            for name in CHANGES:
                patch.setattr(os, name, watched(getattr(os, name)))
            patch.setattr(os, "fsync", watched(sync))
            yield self
        for descriptor in self._pinned.values():
            os.close(descriptor)


def essence_of(state):
    """States that differ only in the random names of half-written files, or in the claim's files, are one."""
    kept = {name: content for name, content in state.items() if not re.search(r"\.dtomo-l|\.partial$", name)}
    partials = {re.sub(r"\.\w+\.partial$", "", name) for name in state if name.endswith(".partial")}
    return frozenset(kept.items()), frozenset(name for name in partials if ".dtomo-l" not in name)


def state_of(root):
    paths = sorted(Path(root).rglob("*"))
    return {str(path.relative_to(root)): None if path.is_dir() else path.read_bytes() for path in paths}


def restore(root, state):
    shutil.rmtree(root)
    root.mkdir()
    for name, content in sorted(state.items()):
        if content is None:
            (root / name).mkdir()
        else:
            (root / name).write_bytes(content)


@contextmanager
def disk_with_room(root, writes):
    """After so many writes under `root`, it is full. Yields a list of the files that were asked for."""
    asked = []
    real_open = builtins.open

    def open_if_room(file, mode="r", *arguments, **keywords):
        if str(file).startswith(str(root)) and set(mode) & set("wax"):
            asked.append(file)
            if len(asked) > writes:
                real_open(file, mode).close()  # an empty file still fits
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), file)
        return real_open(file, mode, *arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "open", open_if_room)
        yield asked
