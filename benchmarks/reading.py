"""How quickly one process reads compressed HDF5 on several threads: by h5py alone, and as dtomo does."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import h5py
import hdf5plugin
import numpy as np

import dtomo

FILTERS = {
    "gzip and shuffle": {"compression": "gzip", "shuffle": True},
    "zstd": dict(hdf5plugin.Zstd()),
    "bitshuffle and lz4": dict(hdf5plugin.Bitshuffle()),
}
VIEWS_A_READ = 4


def measure(read: Callable[[slice], np.ndarray], views: int, threads: int) -> tuple[float, float]:
    """The seconds for all views, and how many cores were busy meanwhile."""
    parts = [slice(first, first + VIEWS_A_READ) for first in range(0, views, VIEWS_A_READ)]
    began = time.perf_counter()
    busy = time.process_time()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda part: read(part).shape, parts))
    seconds = time.perf_counter() - began
    return seconds, (time.process_time() - busy) / seconds


def compare(path: str, views: int, megabytes: float, threads: int) -> None:
    def by_h5py(part: slice) -> np.ndarray:
        with h5py.File(path) as file:
            return file["data"][part].astype(np.float32)

    frames = dtomo.open_scan(path, angles="0:180", signal="transmission").frames
    for name, read in {"h5py": by_h5py, "dtomo": frames.read}.items():
        for count in (1, threads):
            seconds, cores = min(measure(read, views, count) for _ in range(3))
            print(f"  {name:6} {count:2} threads: {megabytes / seconds:6.0f} MB/s on {cores:.1f} cores")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--views", type=int, default=64)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    counts = np.random.default_rng(0).poisson(2000, (512, 2048)).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        for name, filters in FILTERS.items():
            path = f"{folder}/{name}.h5"
            with h5py.File(path, "w") as file:
                shape = (arguments.views, *counts.shape)
                dataset = file.create_dataset("data", shape, counts.dtype, chunks=(1, *counts.shape), **filters)
                dataset[0] = counts
                file.flush()
                _, chunk = dataset.id.read_direct_chunk((0, 0, 0))
                for view in range(1, arguments.views):
                    dataset.id.write_direct_chunk((view, 0, 0), chunk)
            print(name)
            compare(path, arguments.views, arguments.views * counts.nbytes / 1e6, arguments.threads)


if __name__ == "__main__":
    main()
