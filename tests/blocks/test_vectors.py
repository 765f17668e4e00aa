import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtomo
from dtomo.blocks import Space, Vector
from dtomo.blocks.cluster import Cluster
from dtomo.blocks.executors import Immediate, Threads
from dtomo.blocks.fusion import Fusion
from dtomo.blocks.random import normal
from dtomo.blocks.regions import recut, reshape
from dtomo.blocks.space import edges_by_size
from dtomo.blocks.traversal import nodes_in
from dtomo.solvers.krylov.cgls import CGLS


def space_of(shape, sizes, lane_axis=None, systems=None):
    return Space(shape, tuple(map(edges_by_size, shape, sizes)), "float32", lane_axis, systems)


@pytest.mark.parametrize("size", [1_000_001, 333_333, 65_537])
def test_sums_are_taken_in_float64_for_any_blocks(size):
    values = np.append(np.float32(1e4), np.ones(10**6, np.float32))
    vector = Vector.load(space_of(values.shape, (size,)), values)
    assert Threads().evaluate(vector.norm2()).value == 101_000_000


sizes = st.tuples(*[st.integers(1, 7)] * 3)


@given(sizes, sizes, st.sampled_from([None, 0, 1]), st.sampled_from([None, 0, 1]), st.sampled_from([None, 2]))
def test_recutting_keeps_the_values(old, new, old_lanes, new_lanes, systems):
    source, target = space_of((5, 6, 7), old, old_lanes, systems), space_of((5, 6, 7), new, new_lanes, systems)
    values = np.arange(np.prod(source.array_shape), dtype=np.float32).reshape(source.array_shape)
    np.testing.assert_array_equal(Immediate().to_numpy(recut(Vector.load(source, values), target)), values)


def test_reshaping_is_in_c_order():
    flat = Vector.load(space_of((24,), (5,)), np.arange(24))
    np.testing.assert_array_equal(
        Threads().to_numpy(reshape(flat, space_of((4, 6), (3, 6)))), np.arange(24).reshape(4, 6)
    )


def test_random_values_do_not_depend_on_the_cut():
    whole = Immediate().to_numpy(normal(space_of((9, 70, 80), (9, 70, 80), 0, 3), (4,)))
    cut = Threads().to_numpy(normal(space_of((9, 70, 80), (2, 32, 80), 0, 2), (4,), first_system=1))
    np.testing.assert_array_equal(cut, whole[..., 1:])
    assert abs(whole.std() - 1) < 0.01
    assert abs(np.corrcoef(whole[..., 0].ravel(), whole[..., 1].ravel())[0, 1]) < 0.02


def test_streamed_arithmetic_leaves_only_its_result_in_storage(tmp_path, random):
    values, executor = random.random((6, 4), np.float32), Threads(spill=str(tmp_path))
    vector = Vector.load(space_of((6, 4), (2, 4)), values) * 2.0
    unit = executor.evaluate(vector / vector.norm())
    assert len(list(tmp_path.rglob("zarr.json"))) == 3
    np.testing.assert_allclose(executor.to_numpy(unit), values / np.linalg.norm(values), rtol=1e-6)


def test_a_cluster_streams_as_threads_do(client, tmp_path, random):
    values = random.random((6, 4), np.float32)
    vector = Vector.load(space_of((6, 4), (2, 4)), values)
    executor = Cluster(client=client, spill=str(tmp_path))
    unit = executor.evaluate(vector / vector.norm())
    assert len(list(tmp_path.rglob("zarr.json"))) == 3
    np.testing.assert_array_equal(executor.to_numpy(unit), Threads().to_numpy(vector / vector.norm()))


def test_a_cgls_step_is_four_tasks_a_block():
    A = dtomo.projector(dtomo.ParallelBeam(np.arange(4.0), (20, 8)), block_slices=1)
    solver = CGLS(A, Vector.full(A.range, 1))
    state = Threads().evaluate(solver.start(None))
    assert len(Fusion(*nodes_in(solver.step(state, None))).tasks) <= 4 * 20 + 4
