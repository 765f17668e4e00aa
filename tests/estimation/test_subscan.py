"""Subscans from each source, against plain NumPy on the whole sinogram and against analytic projections."""

import numpy as np
import pytest
import zarr

import dtomo
from dtomo.blocks.executors import Immediate
from dtomo.estimation import subscan
from dtomo.estimation.subscan import Selection, WeightedSinogram, coarse_frames, read_from_file, subscan_of
from tests.support import ball_projections

SHAPE = (30, 12, 20)
ANGLES = np.arange(30) * 12.0
# Three bands that touch, of which the last is of another height, and one by itself.
SELECTION = Selection(np.array([0, 1, 2, 9, 11, 29]), [slice(1, 3), slice(3, 5), slice(5, 6), slice(9, 12)], 3)


def by_hand(sinogram):
    bands = np.stack([sinogram[SELECTION.views, band].mean(axis=1) for band in SELECTION.bands], axis=1)
    return bands[..., :18].reshape(6, 4, 6, 3).mean(axis=3)


@pytest.mark.parametrize("chunks", [(1, 1, 20), (1, 12, 20), (30, 1, 20), (4, 5, 20)])
@pytest.mark.parametrize("values_a_task", [1, 1 << 24])
def test_a_file_gives_the_same_however_it_is_stored(random, monkeypatch, chunks, values_a_task):
    monkeypatch.setattr(subscan, "VALUES_A_TASK", values_a_task)
    counts = random.uniform(500, 900, SHAPE).astype(np.float32)
    flat = random.uniform(1000, 1100, SHAPE[1:]).astype(np.float32)
    scan = dtomo.open_scan(zarr.create_array({}, data=counts, chunks=chunks), angles=ANGLES, flats=flat, darks=50)

    ((read, raw),) = Immediate().fetch([read_from_file(scan, SELECTION)])

    np.testing.assert_allclose(read.values, by_hand(-np.log((counts - 50) / (flat - 50))), rtol=1e-5)
    np.testing.assert_array_equal(read.geometry.angles_deg, ANGLES[SELECTION.views])
    np.testing.assert_array_equal(raw.frames, counts[SELECTION.views][:, [1, 3, 5, 9], ::3])
    np.testing.assert_array_equal(raw.flats, flat[[1, 3, 5, 9], ::3])


def test_a_sinogram_gives_its_values_and_its_weights(random):
    sinogram, weights = random.uniform(1, 2, (2, *SHAPE))
    read = subscan_of(WeightedSinogram(sinogram, None, (weights,)), dtomo.ParallelBeam(ANGLES, SHAPE[1:]), SELECTION)
    np.testing.assert_allclose(read.values, by_hand(sinogram), rtol=1e-5)
    np.testing.assert_allclose(read.weights, by_hand(weights), rtol=1e-5)
    assert (read.rows.tolist(), read.columns[:2].tolist()) == ([1.5, 3.5, 5, 10], [1, 4])


def test_coarse_frames_come_in_the_order_that_was_asked_for(random):
    sinogram = random.random(SHAPE, np.float32)
    frames = coarse_frames(dtomo.open_scan(sinogram, angles=ANGLES), np.array([20, 3, 20, 4]))
    np.testing.assert_array_equal(frames.values, sinogram[[20, 3, 20, 4]])


@pytest.mark.parametrize("view_by_view", [False, True])
def test_a_coarse_subscan_has_the_geometry_of_its_bins(view_by_view):
    balls = [(3, -2, 1, 7, 1.0), (-6, 4, -3, 5, 2.0)]
    distances = {"source_to_axis": 80, "source_to_detector": 160}
    geometry = dtomo.ConeBeam(ANGLES, (50, 65), center=35.0, center_row=21.0, **distances)
    if view_by_view:
        geometry = dtomo.VectorGeometry(geometry.vectors(), (50, 65))
    sinogram = ball_projections(balls, geometry.vectors(), (50, 65))

    coarse = subscan_of(WeightedSinogram(sinogram), geometry, Selection.coarse(geometry.shape, 10, 22))

    # The ray of a bin of three by three is that of its middle pixel.
    through_the_bins = ball_projections(balls, coarse.geometry.vectors(), coarse.geometry.detector_shape)
    assert coarse.values.shape == (10, 16, 21)
    np.testing.assert_allclose(through_the_bins, sinogram[::3, 1:48:3, 1:63:3], atol=1e-4)
