"""Large arrays: their arithmetic, and that their memory is used again and not held."""

import gc
import time

import numpy as np
import pytest

import dtomo
from dtomo import recycling
from dtomo.blocks import Space, Vector
from dtomo.blocks.executors import Immediate
from dtomo.kernels import arithmetic
from tests.support import geometry_of, unlike_slices, wait_until

LARGE = (3, 1031, 701)  # of a size that no other test leaves idle


def test_memory_is_lent_again_only_when_its_last_view_is_gone():
    first = recycling.zeros(LARGE)
    address = first.ctypes.data
    view = first[1:, ::2]
    del first
    second = recycling.empty(LARGE)
    second.fill(1)
    assert not view.any()
    del view
    assert recycling.empty(LARGE).ctypes.data == address


def test_idle_memory_goes_back_to_the_system(monkeypatch):
    monkeypatch.setattr(recycling, "KEPT_SECONDS", 0.05)
    recycling.empty(LARGE)
    assert wait_until(lambda: not recycling._idle and not recycling._returned, seconds=10)


def test_fused_arithmetic_equals_numpys(random):
    x, p = random.standard_normal((2, arithmetic.WORTH_A_KERNEL + 5), np.float32)
    space = Space.uncut(x.shape)
    total = Vector.load(space, x) + 0.3 * Vector.load(space, p)
    np.testing.assert_array_equal(Immediate().to_numpy(total), x + np.float32(0.3) * p)
    assert arithmetic.inner_product(x, p) == pytest.approx(x.astype(float) @ p.astype(float), rel=1e-10)


def test_workers_drop_old_iterates_without_a_collection_of_cycles(client):
    sinogram = unlike_slices(2)
    held = []

    def count(event):
        time.sleep(0.02)  # for the workers to hear of it
        held.append(sum(client.run(lambda dask_worker: len(dask_worker.data)).values()))

    gc.disable()
    try:
        A = dtomo.projector(geometry_of(sinogram))
        dtomo.solve(A, sinogram, client=client, stop=None, max_iterations=10, callback=count)
    finally:
        gc.enable()
    assert max(held) <= held[0] + 2
