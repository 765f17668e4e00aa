"""Some rows of a scan, and the whole scan's noise, without the whole scan in memory."""

import numpy as np
import zarr

import dtomo
from dtomo.blocks.executors import Threads
from dtomo.driver.control import Control
from dtomo.driver.setting_up import Execution, SolveInputs, noise_of, problem_of
from dtomo.solvers.compatibility import checked_for_method

random = np.random.default_rng(0)


def test_rows_of_stored_arrays_are_read_where_they_lie():
    volume = random.random((9, 4, 4))
    weights = random.random((5, 9, 4))
    inputs = SolveInputs(
        options={}, x0=zarr.array(volume), bounds=(0.0, volume), weights=(zarr.array(weights), "counts")
    )
    part = inputs.for_rows(slice(2, 7))
    assert part.x0.shape == (5, 4, 4)
    assert np.array_equal(part.x0[slice(1, None),], volume[3:7])
    assert part.bounds[0] == 0.0
    assert np.array_equal(part.bounds[1], volume[2:7])
    assert np.array_equal(part.weights[0][slice(0, 2),], weights[:2, 2:7])
    assert part.weights[1] == "counts"


def test_the_noise_read_by_rows_is_that_of_the_loaded_problem():
    geometry = dtomo.ParallelBeam(np.arange(0, 180, 6), (40, 48))
    A = dtomo.projector(geometry, block_slices=16)
    b = dtomo.problems.shepp_logan_projections(geometry) / 20 + random.normal(0, 0.01, geometry.shape)
    inputs = SolveInputs(options=checked_for_method({}), mask=random.random(b.shape) > 0.01, weights=("counts",))
    executor = Threads()
    loaded = problem_of(Execution(A, executor, executor.evaluate, None, Control()), b, inputs)
    assert noise_of(A, b, inputs, executor) == loaded.level.noise
