"""Blocks that have a size and no values, and calls that wait for as long as the real ones would work."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from unittest.mock import patch

import numpy as np
from distributed import get_worker

from dtomo.blocks import program, regions, vector
from dtomo.kernels import cone, team
from dtomo.operators import banded

NETWORK = 12.5e9  # bytes a second into a node: 100 Gbit/s
STORAGE = 3e9  # bytes a second, for each node
MEMORY = 100e9  # bytes a second that all threads of a node can pass over


@dataclass(frozen=True)
class Ghost:
    shape: tuple[int, ...]
    worker: str | None = None  # that holds it

    dtype = np.dtype("float32")

    @property
    def nbytes(self) -> int:
        return 4 * prod(self.shape)

    def __getitem__(self, region) -> np.ndarray:
        """As a stored sinogram, of which the driver reads a row."""
        return np.broadcast_to(np.float32(1), self.shape)[region]


@dataclass(frozen=True)
class Node:
    """What a node of `threads` does with ghosts. The rates are those of one thread."""

    threads: int
    forward_seconds: float  # for a voxel in a view
    back_seconds: float
    bytes_a_second: float  # of a pass over memory

    def _made(self, shape, seconds: float) -> Ghost:
        time.sleep(seconds)
        return Ghost(tuple(shape), get_worker().address)

    def _passed(self, shape, nbytes: int) -> Ghost:
        return self._made(shape, nbytes / min(MEMORY, self.threads * self.bytes_a_second))

    def imported(self, bundle, position, small):
        """A node receives one block after another, and computes nothing meanwhile."""
        value = bundle if position is None else bundle[position]
        if isinstance(value, Ghost) and value.worker != get_worker().address:
            return self._made(value.shape, value.nbytes / NETWORK)
        return value

    def read(self, space, region, _):
        shape = space.block_shape(region)
        return self._made(shape, 4 * prod(shape) / STORAGE)

    def full(self, space, region, _):
        return self._made(space.block_shape(region), 0)

    def kernel(self, block, kernel, _corner, frames, _beam, rows, last):
        if kernel is cone.project:
            seconds = self.forward_seconds * len(frames) * prod(block.shape)
            return self._made((len(frames), last, len(rows)), seconds / self.threads)
        return self._made(last, self.back_seconds * len(frames) * prod(last) / self.threads)

    def cut(self, block, where):
        shape = [axis.stop - axis.start for axis in where]
        return self._passed(shape, 2 * 4 * prod(shape))

    def joined(self, shape, _dtype, _targets, *pieces):
        return self._passed(shape, 4 * prod(shape) + 3 * sum(piece.nbytes for piece in pieces))

    def arithmetic(self, block, *_):
        return self._passed(block.shape, 3 * block.nbytes)

    def inner_product(self, block, *_):
        self._passed(block.shape, block.nbytes)
        return np.float64(1)


class _LockOfTheWorker:
    """These workers share one process, and each needs the lock that a process of its own would have."""

    def __init__(self) -> None:
        self.locks = defaultdict(threading.RLock)

    def __enter__(self) -> None:
        self.locks[get_worker().address].acquire()

    def __exit__(self, *_) -> None:
        self.locks[get_worker().address].release()


@contextmanager
def in_the_place_of_blocks(node: Node) -> Iterator[None]:
    """Tasks are built as ever, and only the functions that they call on blocks are exchanged."""
    stand_ins = {
        program._imported: node.imported,
        vector._read: node.read,
        vector._full: node.full,
        vector._scaled: node.arithmetic,
        vector._add_scaled: node.arithmetic,
        vector.entrywise: node.arithmetic,
        vector.inner_product: node.inner_product,
        regions._cut: node.cut,
        regions._assemble: node.joined,
        regions._added: node.joined,
        banded.with_system_axis: node.kernel,
    }
    build = program.Program.__init__

    def build_with_stand_ins(self, *arguments, **keywords) -> None:
        build(self, *arguments, **keywords)
        self.calls = [(stand_ins.get(function, function), given) for function, given in self.calls]

    with (
        patch.object(program.Program, "__init__", build_with_stand_ins),
        patch.object(team, "_whole_process", _LockOfTheWorker()),
    ):
        yield
