"""The Fourier model, against exact projections and against the dense matrix of the model that it imitates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtomo
from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from tests.operators.test_parallel import joseph_matrix
from tests.support import HALF_TURN, M, disc_image, disc_sinogram, relative

# x, y, the two half-axes, the tilt in radians, and the value.
ELLIPSES = [(5, -8, 120, 90, 0.4, 1.0), (-40, 20, 30, 50, -0.9, 0.5), (50, -30, 12, 25, 0.1, -0.6)]


def ellipse_image(ellipses, side, fine=4):
    line = (np.arange(side * fine) + 0.5) / fine - side / 2
    image = 0
    for x, y, a, b, tilt, value in ellipses:
        right, up = line - x, -line[:, None] - y
        along = right * np.cos(tilt) + up * np.sin(tilt)
        across = up * np.cos(tilt) - right * np.sin(tilt)
        image = image + value * ((along / a) ** 2 + (across / b) ** 2 <= 1)
    return image.reshape(side, fine, side, fine).mean(axis=(1, 3))


def ellipse_sinogram(ellipses, angles, columns, center):
    theta = np.radians(angles)[:, None]
    sinogram = 0
    for x, y, a, b, tilt, value in ellipses:
        miss = np.arange(columns) - center - x * np.cos(theta) - y * np.sin(theta)
        reach2 = (a * np.cos(theta - tilt)) ** 2 + (b * np.sin(theta - tilt)) ** 2
        sinogram = sinogram + 2 * value * a * b * np.sqrt(np.maximum(reach2 - miss**2, 0)) / reach2
    return sinogram


def fourier(geometry, **grid):
    return dtomo.projector(geometry, model="fourier", **grid)


def test_it_is_within_a_hundredth_of_exact_projections(random):
    angles = random.uniform(0, 360, 150)
    slices = [ELLIPSES, ELLIPSES[:1], ELLIPSES[:2]]
    found = fourier(dtomo.ParallelBeam(angles, (3, 301), center=157.3)) @ [ellipse_image(each, 301) for each in slices]
    for row, ellipses in enumerate(slices):
        assert relative(found[:, row], ellipse_sinogram(ellipses, angles, 301, 157.3)) < 0.01


@pytest.mark.parametrize("center", [40.0, -30.0, 2.5, 400.0])
def test_an_object_wider_than_the_view_does_not_wrap_round(center):
    A = fourier(dtomo.ParallelBeam(HALF_TURN, (1, 81), center=center), volume_shape=(1, 301, 301))
    exact = ellipse_sinogram(ELLIPSES, HALF_TURN, 81, center)
    assert abs(A @ ellipse_image(ELLIPSES, 301) - exact).mean() < 0.5  # the longest chord gives 260


def test_a_corner_that_no_ray_meets_casts_no_shadow():
    image = np.zeros((128, 128))
    image[:8, :8] = 1
    A = fourier(dtomo.ParallelBeam([0, 90, 135, 180], (1, 32)), volume_shape=(1, 128, 128))
    assert abs(A @ image).max() < 0.01


grids = {
    "ny": st.integers(1, 70),
    "nx": st.integers(1, 70),
    "slices": st.sampled_from([1, 2, 3, 11]),
    "voxel": st.sampled_from([0.3, 1.0, 2.6]),
    "views": st.sampled_from([1, 2, 19]),
    "seed": st.integers(0, 99),
}


@given(**grids)
@pytest.mark.slow
def test_the_transpose_is_exact_on_any_grid(ny, nx, slices, voxel, views, seed):
    random = np.random.default_rng(seed)
    geometry = dtomo.ParallelBeam(random.uniform(-400, 400, views), (slices, 41), center=random.uniform(0, 40))
    A = fourier(geometry, volume_shape=(slices, ny, nx), voxel_size=voxel)
    x = random.random((slices, ny, nx))
    y = random.random((views, slices, 41))
    assert np.vdot(A @ x, y) == pytest.approx(np.vdot(x, A.T @ y), rel=1e-5)


@pytest.mark.parametrize("voxel", [0.3, 1.0, 2.6])
def test_a_smooth_image_projects_as_by_the_dense_matrix(voxel, random):
    angles = random.uniform(-400, 400, 19)
    image = np.outer(np.hanning(50) ** 2, np.hanning(37) ** 2 * np.arange(37))
    A = fourier(dtomo.ParallelBeam(angles, (1, 41), center=17.6), volume_shape=(1, 50, 37), voxel_size=voxel)
    assert relative(A @ image, joseph_matrix(angles, 41, 17.6, 50, 37, voxel) @ image.ravel()) < 0.005


def test_each_row_may_have_its_own_axis():
    centers = [29.0, 31.5, 35.2]
    found = fourier(dtomo.ParallelBeam(HALF_TURN, (3, 64), center=centers)) @ np.stack([disc_image(M)] * 3)
    for row, center in enumerate(centers):
        assert relative(found[:, row], disc_sinogram(M, center=center)) < 0.015


def test_each_view_may_be_shifted(random):
    shifts = random.uniform(-4, 4, len(HALF_TURN))
    found = fourier(dtomo.ParallelBeam(HALF_TURN, (1, 64), shifts=shifts)) @ disc_image(M)
    assert relative(found, disc_sinogram(M, center=31.5 + shifts)) < 0.015


@pytest.mark.slow
def test_slices_and_systems_do_not_mix_whatever_the_cut(random):
    geometry = dtomo.ParallelBeam(HALF_TURN, (3, 24))
    x = random.random((3, 24, 24, 5), np.float32)
    one_slice = fourier(dtomo.ParallelBeam(HALF_TURN, (1, 24)))
    wanted = np.array([[one_slice @ x[z, ..., system] for system in range(5)] for z in range(3)]).transpose(2, 0, 3, 1)
    for block_slices in (None, 2):
        assert relative(fourier(geometry, block_slices=block_slices) @ x, wanted) < 1e-6


@pytest.mark.parametrize("power", [1, 2])
def test_row_and_column_sums_are_those_of_the_geometry(power, random):
    angles = random.uniform(0, 360, 60)
    A = fourier(dtomo.ParallelBeam(angles, (1, 41), center=9.3), volume_shape=(1, 50, 37)).entrywise(power)
    dense = joseph_matrix(angles, 41, 9.3, 50, 37, 1.0) ** power
    rows = Immediate().to_numpy(A.forward(Vector.full(A.domain, 1)))
    columns = Immediate().to_numpy(A.back(Vector.full(A.range, 1)))
    assert min(rows.min(), columns.min()) >= 0
    assert relative(rows, dense.sum(axis=1)) < 0.15
    assert relative(columns, dense.sum(axis=0)) < 0.1


def test_auto_leaves_small_scans_and_those_of_few_views_to_joseph():
    def model(views, columns):
        return dtomo.projector(dtomo.ParallelBeam(np.arange(views) * 180 / views, (32, columns)), model="auto").model

    assert model(1800, 2048) == "fourier"
    assert model(20, 2048) == "joseph"
    assert model(90, 64) == "joseph"
    assert dtomo.projector(dtomo.ParallelBeam(np.arange(1800) / 10, (32, 2048))).model == "joseph"


def test_a_cone_has_no_fourier_model():
    cone = dtomo.ConeBeam(HALF_TURN, (8, 16), source_to_axis=50, source_to_detector=100)
    assert dtomo.projector(cone, model="auto").model == "joseph"
    with pytest.raises(dtomo.DtomoError, match="ParallelBeam"):
        fourier(cone)
