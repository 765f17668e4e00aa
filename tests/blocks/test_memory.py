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


def test_dask_holds_what_the_plan_says_without_a_collection_of_cycles(client, monkeypatch):
    monkeypatch.setattr("dtomo.blocks.cluster.POLL_SECONDS", 0.001)  # so that every step outlasts it
    sinogram = unlike_slices(8)
    A = dtomo.projector(geometry_of(sinogram), block_slices=4)
    held = []

    def count(event):
        time.sleep(0.02)  # for the scheduler to hear of it
        held.append(sum(worker.nbytes for worker in list(client.cluster.scheduler.workers.values())))

    gc.disable()
    try:
        dtomo.solve(A, sinogram, client=client, stop=None, max_iterations=10, callback=count)
    finally:
        gc.enable()
    plan = dtomo.solve(A, sinogram, client=client, dry_run=True)
    assert sinogram.nbytes < max(held) < 2 * plan.state_bytes <= plan.memory_bytes
