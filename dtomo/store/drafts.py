"""Tasks write drafts, and only the driver puts them into a store.

A task cannot be stopped, and its node may hang at any line and wake up after another run has finished the same
store. So a task never writes under a name of the store. It writes into a folder of its own attempt, from which the
driver moves the files into place. Once the attempt has ended, nobody moves what is written there.
"""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from urllib.parse import quote, unquote

from dtomo.errors import DtomoError, OutOfReach
from dtomo.store import files, write_behind

FOLDER = ".dtomo-drafts"
_SIGN = "open"  # a file that is there as long as the attempt lasts
_FINISHED = ".draft"  # how the name of a file ends that has been written whole


def folder_for(store: str) -> str:
    """On a file system it is inside the store, since a file can be renamed only within one mount. An object store
    cannot refuse a late writer, so there it is beside the store."""
    if files.is_url(store):
        return store + FOLDER
    return f"{store}/{FOLDER}"


@dataclass(frozen=True)
class Draft:
    """The files that one attempt's tasks have written for `store`."""

    store: str
    folder: str

    def write(self, location: str, content: bytes | memoryview) -> None:
        """What is to stand at `location`. No folder is made for it, so a task that comes too late fails."""
        name = quote(location.removeprefix(f"{self.store}/"), safe="")
        write = partial(files.write_into_folder, f"{self.folder}/{name}{_FINISHED}", content, synced=True)
        write_behind.make(write, len(content))

    def require_open(self) -> None:
        """Raise if the attempt has ended. Safety does not rest on this, but a long task need not go on."""
        if files.read_json(f"{self.folder}/{_SIGN}") is None:
            raise self._taken_over()

    def commit(self) -> None:
        """Move all that has been written so far into the store, durably."""
        names = files.names_in(self.folder)
        # A driver can hang too. Whoever takes over deletes these files, so a move after that finds nothing to move.
        if _SIGN not in names:
            raise self._taken_over()
        finished = [name for name in names if name.endswith(_FINISHED)]
        places = {f"{self.folder}/{name}": f"{self.store}/{unquote(name.removesuffix(_FINISHED))}" for name in finished}
        files.move_files(places, within=self.store)

    def _taken_over(self) -> DtomoError:
        return DtomoError(f"The drafts for {self.store} are gone: they were deleted, or another run has taken over.")


@contextmanager
def opened(store: str) -> Iterator[Draft]:
    """A new draft. It is committed at the end, unless there is an error."""
    draft = Draft(store, f"{folder_for(store)}/{uuid.uuid4().hex}")
    files.write_bytes(f"{draft.folder}/{_SIGN}", b"{}")
    try:
        yield draft
        draft.commit()
    finally:
        with suppress(OSError, OutOfReach):  # then the next run clears it
            _close(draft.folder)
        files.remove_if_empty(folder_for(store))


def clear(store: str) -> None:
    """End all earlier attempts at `store`. The caller holds the claim on it."""
    for name in files.names_in(folder_for(store)):
        _close(f"{folder_for(store)}/{name}")
    files.remove_if_empty(folder_for(store))


def _close(folder: str) -> None:
    files.remove(f"{folder}/{_SIGN}")
    if not files.is_url(folder):
        with suppress(OSError):  # under another name, no task can add to it while it is deleted
            os.rename(folder, f"{folder}-closed")
            folder = f"{folder}-closed"
    files.remove(folder)
