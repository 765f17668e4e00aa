import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtomo.kernels import resampling

INPUTS = 90


@numba.njit
def by_picking(target, source, transposed):
    resampling.add_picked(target, source, transposed, int(np.ceil(2 * source[3])))


@given(step=st.floats(0.2, 1.5), position=st.floats(-9, 9), transposed=st.booleans())
def test_picking_gives_sums_of_hats_on_any_processor(step, position, transposed):
    values, margin = np.random.default_rng(0).random(INPUTS, np.float32), resampling.margin_for(max(step, 1.0))
    count = int(INPUTS / step) // resampling.WIDTH * resampling.WIDTH
    outputs = np.ones((2, count), np.float32)
    target = outputs, 0, count, count, np.float32(0.25), np.float32(0.75)
    by_picking(target, (np.pad(values, margin), margin, position, step), transposed)
    distances = (position + step * np.arange(count)[:, None] - np.arange(INPUTS)) / (step if transposed else 1)
    np.testing.assert_allclose(outputs, 1 + np.outer([0.25, 0.75], (1 - abs(distances)).clip(0) @ values), atol=1e-5)


@numba.njit
def by_the_quickest_way(target, source, transposed):
    resampling.add_resampled(target, source, transposed, 1)


@pytest.mark.parametrize("transposed", [False, True])
def test_every_step_gives_sums_of_hats(transposed):
    values = np.random.default_rng(0).random(INPUTS, np.float32)
    for step in np.arange(0.5, 2, 0.003):
        margin = resampling.margin_for(max(step, 1.0))
        count = int(INPUTS / step) // resampling.WIDTH * resampling.WIDTH
        outputs = np.zeros(count, np.float32)
        target = outputs, 0, count, 0, np.float32(1), np.float32(0)
        by_the_quickest_way(target, (np.pad(values, margin), margin, -2.3, step), transposed)
        distances = (step * np.arange(count)[:, None] - 2.3 - np.arange(INPUTS)) / (step if transposed else 1)
        np.testing.assert_allclose(outputs, (1 - abs(distances)).clip(0) @ values, atol=1e-5)
