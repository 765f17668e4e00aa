import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtomo
from tests.support import HALF_TURN, M, disc_image, disc_sinogram, geometry_of, relative


def joseph_matrix(angles, columns, center, ny, nx, voxel):
    """From the model's definition, in float64."""
    y, x = np.meshgrid(((ny - 1) / 2 - np.arange(ny)) * voxel, (np.arange(nx) - (nx - 1) / 2) * voxel, indexing="ij")
    cos, sin = np.cos(np.radians(angles))[:, None, None], np.sin(np.radians(angles))[:, None, None]
    steep = np.maximum(abs(cos), abs(sin))
    distance = abs(center + x.ravel() * cos + y.ravel() * sin - np.arange(columns)[:, None])
    return (np.maximum(0, 1 - distance / (voxel * steep)) * voxel / steep).reshape(-1, ny * nx)


@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.sampled_from([1, 3, 7, 70]),
    st.sampled_from([0.3, 1.0, 2.6]),
    st.integers(0, 99),
)
def test_both_directions_equal_the_dense_model(ny, nx, slices, voxel, seed):
    random = np.random.default_rng(seed)
    angles, center = random.uniform(-400, 400, 19), random.uniform(0, 40)
    A = dtomo.projector(
        dtomo.ParallelBeam(angles, (slices, 41), center=center), volume_shape=(slices, ny, nx), voxel_size=voxel
    )
    dense = joseph_matrix(angles, 41, center, ny, nx, voxel)
    x, y = random.random((slices, ny, nx)), random.random((19, slices, 41))
    assert relative(A @ x, (dense @ x.reshape(slices, -1).T).reshape(19, 41, slices).swapaxes(1, 2)) < 1e-5
    assert relative(A.T @ y, y.swapaxes(0, 1).reshape(slices, -1) @ dense) < 1e-5


def test_the_transpose_is_exact_on_an_awkward_grid(random):
    A = dtomo.projector(
        dtomo.ParallelBeam(np.sort(random.uniform(0, 180, 13)), (7, 29), center=11.3), volume_shape=(7, 17, 23)
    )
    x, y = random.random((7, 17, 23)), random.random((13, 7, 29))
    assert np.vdot(A @ x, y) == pytest.approx(np.vdot(x, A.T @ y), rel=1e-5)


def test_projections_follow_the_conventions():
    exact = disc_sinogram(M, center=35.2)
    assert relative(dtomo.projector(geometry_of(exact, center=35.2)) @ disc_image(M)[None], exact) < 0.015


@pytest.mark.parametrize("nudge", [0, 1e-7, -1e-7])
def test_rays_along_the_grid_sum_to_its_side(nudge):
    A = dtomo.projector(dtomo.ParallelBeam(np.array([0, 90, 180, 270]) + nudge, (1, 8)))
    np.testing.assert_allclose(A @ np.ones((1, 8, 8)), 8, rtol=1e-6)


def test_any_memory_layout_gives_the_same_and_is_left_alone(random):
    A, x = dtomo.projector(dtomo.ParallelBeam(HALF_TURN, (3, 16))), random.random((3, 16, 16), np.float32)
    frozen = x.copy()
    frozen.flags.writeable = False
    for form in (np.asfortranarray(x), x[::-1, ::-1].copy()[::-1, ::-1], frozen, x.astype(">f4"), x.astype(np.float64)):
        np.testing.assert_array_equal(A @ form, A @ x)
        np.testing.assert_array_equal(form, x)
    assert (A @ x.ravel()).shape == (A.shape[0],)


def test_the_cut_never_changes_a_bit(random):
    g = dtomo.ParallelBeam(np.arange(400) * 0.45, (5, 200))
    x, y = random.random((5, 200, 200), np.float32), random.random((400, 5, 200), np.float32)
    with dask.config.set(num_workers=1):
        wanted = dtomo.projector(g) @ x, dtomo.projector(g).T @ y
    with dask.config.set(num_workers=8):
        for A in (dtomo.projector(g), dtomo.projector(g, block_slices=1), dtomo.projector(g, block_slices=3)):
            np.testing.assert_array_equal(A @ x, wanted[0])
            np.testing.assert_array_equal(A.T @ y, wanted[1])
    assert next(dtomo.projector(g).cuts(4)).parts > 1


def test_dask_arrays_stay_lazy(random):
    A, x = dtomo.projector(dtomo.ParallelBeam(HALF_TURN, (5, 16)), block_slices=2), random.random((5, 16, 16))
    result = A.T @ (A @ da.from_array(x, chunks=3))
    assert isinstance(result, da.Array)
    np.testing.assert_array_equal(result.compute(), A.T @ (A @ x))


def test_with_a_current_client_the_workers_do_the_product(client, random):
    A, x = dtomo.projector(dtomo.ParallelBeam(HALF_TURN, (5, 16)), block_slices=2), random.random((5, 16, 16))
    before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    with client.as_current():
        found = A @ x
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= before + 3
    np.testing.assert_array_equal(found, A @ x)


def test_it_agrees_with_astra(random):
    astra = pytest.importorskip("astra")
    angles, x = np.arange(60) * 3.0 + 1, random.random((48, 48), np.float32)
    peer = astra.create_projector(
        "linear", astra.create_proj_geom("parallel", 1, 48, np.radians(angles)), astra.create_vol_geom(48, 48)
    )
    assert relative(dtomo.projector(dtomo.ParallelBeam(angles, (1, 48))) @ x, astra.create_sino(x, peer)[1]) < 1e-4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dtomo.ParallelBeam([0, np.nan], (1, 8)), "entry 1 is NaN"),
        (lambda: dtomo.ParallelBeam([0], (1, 8), pixel_size=0), "pixel_size"),
        (lambda: dtomo.projector(dtomo.ParallelBeam([0], (2, 8)), volume_shape=(3, 8, 8)), "3 slices for 2 rows"),
        (lambda: dtomo.projector(dtomo.ParallelBeam([0], (2, 8))) @ np.ones((2, 8, 9)), r"\(2, 8, 9\)"),
        (lambda: dtomo.projector(dtomo.ParallelBeam([0], (2, 8)), voxelsize=1), "Unknown option"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        make()
