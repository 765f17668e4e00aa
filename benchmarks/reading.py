"""How quickly one process reads compressed HDF5 on several threads: by h5py alone, and as dtomo does."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import h5py
import hdf5plugin
import numpy as np

import dtomo
from benchmarks.measuring import Rows, fastest

FILTERS = {
    "gzip and shuffle": {"compression": "gzip", "shuffle": True},
    "zstd": dict(hdf5plugin.Zstd()),
    "bitshuffle and lz4": dict(hdf5plugin.Bitshuffle()),
}
VIEWS = 64
VIEWS_A_READ = 4


def run() -> Rows:
    counts = np.random.default_rng(0).poisson(2000, (512, 2048)).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        for name, filters in FILTERS.items():
            path = f"{folder}/{name}.h5"
            with h5py.File(path, "w") as file:
                shape = (VIEWS, *counts.shape)
                dataset = file.create_dataset("data", shape, counts.dtype, chunks=(1, *counts.shape), **filters)
                dataset[0] = counts
                file.flush()
                _, chunk = dataset.id.read_direct_chunk((0, 0, 0))
                for view in range(1, VIEWS):
                    dataset.id.write_direct_chunk((view, 0, 0), chunk)
            frames = dtomo.open_scan(path, angles="0:180", signal="transmission").frames
            gains = f"dtomo {_gain(frames.read):.2f}×, h5py alone {_gain(partial(_by_h5py, path)):.2f}×"
            yield f"All threads against one, {name}", gains, ""


def _by_h5py(path: str, views: slice) -> np.ndarray:
    with h5py.File(path) as file:
        return file["data"][views].astype(np.float32)


def _gain(read: Callable[[slice], np.ndarray]) -> float:
    parts = [slice(first, first + VIEWS_A_READ) for first in range(0, VIEWS, VIEWS_A_READ)]

    def read_all(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda part: read(part).shape, parts))

    return fastest(partial(read_all, 1), 2) / fastest(partial(read_all, os.cpu_count()), 2)
