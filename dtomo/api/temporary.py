"""A folder that lives as long as some object does."""

import asyncio
import tempfile
import threading
import uuid
import weakref
from contextlib import suppress

from dtomo.store import files


class Temporary:
    """A fresh name inside `parent`. Whatever gets written there is deleted when this object dies."""

    def __init__(self, parent: str | None, prefix: str = "dtomo") -> None:
        parent = files.absolute(parent or tempfile.gettempdir())
        self.location = f"{parent}/{prefix}-{uuid.uuid4().hex[:12]}"
        self.cleaner = weakref.finalize(self, _discard, self.location)


def _discard(location: str) -> None:
    """Garbage may be collected in any thread, even in the event loop that an object store's requests wait for."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        _remove(location)
    else:
        threading.Thread(target=_remove, args=(location,)).start()


def _remove(location: str) -> None:
    with suppress(Exception):  # an object store may be out of reach by now, and a finalizer has nobody to tell
        files.remove(location)
