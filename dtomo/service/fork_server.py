"""Loading the libraries takes a worker seconds. A fork server can do that while the command loads its own.

Nothing heavy is imported here.
"""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# What a worker needs when its process starts, and so before the fork too.
ENVIRONMENT = {
    # Dask would have the C library return every 64 kB to the system, and each temporary array would fault anew.
    "MALLOC_TRIM_THRESHOLD_": str(32 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(8 << 20),
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
LOADING_SECONDS = 5.0
settings: dict[str, str] = {}  # what Dask must be told to use the server


@contextmanager
def children_ignore_interrupts() -> Iterator[None]:
    """Ctrl-C reaches the whole process group, and the workers must live to write the checkpoint."""
    if threading.current_thread() is not threading.main_thread():  # no other thread may set a handler
        yield
        return
    # A process inherits the signals that its parent ignores when it starts.
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def begin() -> None:
    """Start the fork server. That is of use only before this process has loaded Dask itself."""
    if sys.platform != "linux" or "dask" in sys.modules:
        return
    from multiprocessing import forkserver

    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    forkserver.set_forkserver_preload(["dtomo.service.preload"])
    with children_ignore_interrupts():
        forkserver.ensure_running()
    collect_seldom_while_loading()
    settings["distributed.worker.multiprocessing-method"] = "forkserver"


def collect_seldom_while_loading() -> None:
    """Imports make no garbage. The scheduler that later runs in this process does, and needs the usual threshold."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000)
    timer = threading.Timer(LOADING_SECONDS, gc.set_threshold, usual)
    timer.daemon = True
    timer.start()
    atexit.register(gc.freeze)  # no garbage need be collected at the process's end
