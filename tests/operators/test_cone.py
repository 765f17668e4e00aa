from dataclasses import replace

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import dtomo
from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.kernels import cone, rays
from dtomo.operators.confined import FieldOfView
from dtomo.operators.filtering import filtered_backprojection
from tests.support import ball_projections, ball_volume, cone_vectors, relative

BALLS = [(6, -4, 5, 11, 1.0), (-9, 7, -8, 7, 0.6)]
TURN = np.arange(0, 360, 15.0) + 2


def test_a_wide_cone_matches_exact_balls():
    g = dtomo.ConeBeam(TURN, (64, 72), source_to_axis=50, source_to_detector=100, pixel_size=1.7, center=33.2)
    exact = ball_projections(BALLS, cone_vectors(TURN, 50, 100, 1.7, sideways=35.5 - 33.2), (64, 72))
    A = dtomo.projector(g, volume_shape=(56, 56, 56), voxel_size=0.75, block_slices=20)
    assert relative(A @ ball_volume(BALLS, (56, 56, 56), 0.75), exact) < 0.04


def test_a_raised_detector_takes_the_volume_along():
    g = dtomo.ConeBeam(TURN, (48, 64), source_to_axis=100, source_to_detector=200, pixel_size=2, center_row=19.5)
    raised = [(x, y, z + 4, r, v) for x, y, z, r, v in BALLS]
    exact = ball_projections(raised, cone_vectors(TURN, 100, 200, 2, upward=4), (48, 64))
    assert relative(dtomo.projector(g) @ ball_volume(BALLS, (48, 64, 64)), exact) < 0.04


def free_vectors(kind, angles):
    vectors = cone_vectors(angles, 70, 120, 1.6)
    if kind == "helical":
        vectors[:, [2, 5]] += np.linspace(-14, 14, len(angles))[:, None]
        return vectors, "cone"
    if kind == "tilted detector":
        normals = vectors[:, :3] / 70
        vectors[:, 6:9], vectors[:, 9:] = (
            Rotation.from_rotvec(0.2 * normals).apply(vectors[:, k : k + 3]) for k in (6, 9)
        )
        return vectors, "cone"
    tilts = Rotation.from_rotvec(vectors[:, 6:9] / 1.6 * 0.95)  # laminography, so steep that rays step along z
    return np.hstack(
        [tilts.apply(-vectors[:, :3]), 0 * vectors[:, :3], vectors[:, 6:9] / 1.6, tilts.apply(vectors[:, 9:]) / 1.6]
    ), "parallel"


FREE = ["helical", "tilted detector", "laminography"]


@pytest.mark.parametrize("kind", FREE)
@pytest.mark.slow
def test_per_view_geometry_matches_exact_balls(kind):
    vectors, beam = free_vectors(kind, TURN)
    A = dtomo.projector(
        dtomo.VectorGeometry(vectors, (40, 50), beam=beam), volume_shape=(56, 56, 56), voxel_size=0.75, block_slices=9
    )
    assert (
        relative(A @ ball_volume(BALLS, (56, 56, 56), 0.75), ball_projections(BALLS, vectors, (40, 50), beam == "cone"))
        < 0.04
    )


@pytest.mark.parametrize("kind", ["circular", *FREE])
@given(
    shape=st.tuples(*[st.integers(1, 40)] * 3),
    slab=st.integers(1, 40),
    voxel=st.floats(0.3, 2),
    seed=st.integers(0, 99),
)
def test_the_transpose_is_exact_across_blocks(kind, shape, slab, voxel, seed):
    random = np.random.default_rng(seed)
    angles = random.uniform(0, 360, 5)
    if kind == "circular":
        g = dtomo.ConeBeam(angles, (21, 33), source_to_axis=60, source_to_detector=90, center=14.2, center_row=8.7)
    else:
        vectors, beam = free_vectors(kind, angles)
        g = dtomo.VectorGeometry(vectors, (21, 33), beam=beam)
    A, whole = (dtomo.projector(g, volume_shape=shape, voxel_size=voxel, block_slices=size) for size in (slab, 40))
    x, y = random.random(shape), random.random((5, 21, 33))
    assert np.vdot(A @ x, y) == pytest.approx(np.vdot(x, A.T @ y), rel=1e-5)
    np.testing.assert_allclose(A @ x, whole @ x, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(A @ x.ravel(), A.to_scipy() @ x.ravel(), rtol=1e-5, atol=1e-4)


def test_threads_never_change_a_bit(random):
    A = dtomo.projector(dtomo.ConeBeam(np.arange(0, 360, 2), (20, 128), source_to_axis=300, source_to_detector=500))
    x, results = random.random((20, 128, 128), np.float32), []
    for threads in (1, 4):
        with dask.config.set(num_workers=threads):
            results.append(A.T @ (A @ x))
    assert next(A.cuts(4)).parts > 1
    np.testing.assert_array_equal(*results)


def test_a_far_source_is_a_parallel_beam(random):
    x = ball_volume(BALLS, (40, 40, 40))
    far = dtomo.ConeBeam(TURN, (40, 40), source_to_axis=1e7, source_to_detector=1e7 + 50)
    assert relative(dtomo.projector(far) @ x, dtomo.projector(dtomo.ParallelBeam(TURN, (40, 40))) @ x) < 1e-4


def test_a_fan_agrees_with_astra():
    astra = pytest.importorskip("astra")
    x = ball_volume([(6, -4, 0, 15, 1.0), (-12, 9, 0, 7, 0.6)], (1, 64, 64))[0].astype(np.float32)
    fan = astra.create_proj_geom("fanflat", 2, 64, np.radians(TURN), 100, 100)
    peer = astra.create_sino(x, astra.create_projector("line_fanflat", fan, astra.create_vol_geom(64, 64)))[1]
    g = dtomo.ConeBeam(TURN, (1, 64), source_to_axis=100, source_to_detector=200, pixel_size=2)
    assert relative(dtomo.projector(g) @ x, peer) < 0.01


def test_slabs_meet_only_a_band_of_rows():
    A = dtomo.projector(dtomo.ConeBeam(TURN, (128, 64), source_to_axis=400, source_to_detector=800), block_slices=8)
    assert A.block_pattern().mean() < 0.25


@pytest.mark.parametrize(
    ("to_axis", "to_detector", "message"), [(500, 100, "swapped"), (20, 25, r"source_to_axis \(20\).*inside")]
)
def test_an_impossible_geometry_names_the_value(to_axis, to_detector, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.projector(dtomo.ConeBeam(TURN, (4, 64), source_to_axis=to_axis, source_to_detector=to_detector))


@pytest.mark.parametrize(("slices", "parts"), [(312, 2), (512, 1), (500, 1), (760, 2)])
def test_a_thin_last_slab_leaves_no_thread_waiting(slices, parts):
    g = dtomo.ConeBeam(np.arange(360), (256, 256), source_to_axis=700, source_to_detector=1400, pixel_size=2)
    cut = next(dtomo.projector(g, volume_shape=(slices, 256, 256)).cuts(2))
    assert (cut.slab, cut.parts) == (256, parts)


def test_fdk_in_a_field_of_view_is_the_whole_fdk_there_and_zero_outside(random):
    g = dtomo.ConeBeam(TURN, (20, 70), source_to_axis=150, source_to_detector=300, pixel_size=2)
    A = replace(dtomo.projector(g), slab=8, parts=2)
    b = Vector.load(A.range, random.random(g.shape, np.float32))
    field = FieldOfView.within((30, 25), g, A.grid)
    expected = field.only(filtered_backprojection(A, b, "ramp"))
    found = filtered_backprojection(A, b, "ramp", field=field)
    np.testing.assert_array_equal(Immediate().to_numpy(found), Immediate().to_numpy(expected))


def helix(change):
    """Each view has its own angle, height and shift. `change` may alter the (view, vector, axis) in place."""
    random = np.random.default_rng(1)
    vectors = cone_vectors(random.uniform(0, 720, 14), 45, 90, pixel=1.7).reshape(-1, 4, 3)
    vectors[:, :2, 2] += np.linspace(-18, 18, 14)[:, None]
    vectors[:, 1] += random.normal(0, 2, (14, 3))
    change(vectors)
    geometry = dtomo.VectorGeometry(vectors.reshape(-1, 12), (11, 19))
    return dtomo.projector(geometry, volume_shape=(44, 17, 18), voxel_size=1, block_slices=24)


def tilted_by(degrees):
    def tilt(vectors):
        vectors[:] = Rotation.from_euler("x", degrees, degrees=True).apply(vectors.reshape(-1, 3)).reshape(-1, 4, 3)

    return tilt


@pytest.mark.parametrize(
    ("change", "kernels"),
    [
        (lambda vectors: None, cone),
        (lambda vectors: np.negative(vectors[:, 3], out=vectors[:, 3]), cone),  # rows that count downwards
        (lambda vectors: np.negative(vectors[:, 2], out=vectors[:, 2]), cone),
        (lambda vectors: np.negative(vectors[::2, 3], out=vectors[::2, 3]), rays),
        (lambda vectors: np.add(vectors[:, 1, 2], 80, out=vectors[:, 1, 2]), rays),  # too steep
        (
            lambda vectors: np.copyto(vectors[0], [[-8, -10, 0], [40, 0, 0], [0, 1, 0], [0, 0, 1]]),
            rays,
        ),  # a grazing view
        (tilted_by(0.01), rays),
        (tilted_by(60), rays),
    ],
)
def test_any_path_gives_the_products_of_its_matrix(change, kernels, random):
    A = helix(change)
    assert A._kernels is kernels
    matrix = A.to_scipy()
    x = random.random(matrix.shape[1], np.float32)
    y = random.random(matrix.shape[0], np.float32)
    assert relative(A @ x, matrix @ x) < 2e-6
    assert relative(A.T @ y, matrix.T @ y) < 2e-6


def test_the_systems_beside_a_ray_change_no_bit(random):
    A = helix(tilted_by(50))
    x = random.random((A.shape[1], 3), np.float32)
    y = random.random((A.shape[0], 3), np.float32)
    np.testing.assert_array_equal((A @ x)[:, 1], A @ x[:, 1])
    np.testing.assert_array_equal((A.T @ y)[:, 1], A.T @ y[:, 1])
