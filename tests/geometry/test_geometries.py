import numpy as np
import pytest

from dtomo.errors import DtomoError
from dtomo.geometry import ConeBeam, Grid, ParallelBeam, VectorGeometry


def cone(**changes):
    return ConeBeam([0, 90], (4, 8), source_to_axis=20, source_to_detector=50).replace(**changes)


def test_a_cone_turns_anticlockwise_from_below_the_axis():
    expected = [
        [0, -20, 0, 0, 30, 0, 1, 0, 0, 0, 0, 1],
        [20, 0, 0, -30, 0, 0, 0, 1, 0, 0, 0, 1],
    ]
    np.testing.assert_array_equal(cone().vectors(), expected)


def test_center_shifts_and_center_row_move_the_detector():
    middles = cone(center=2.5, shifts=[0, 0.5], center_row=0.5, pixel_size=2).vectors()[:, 3:6]
    np.testing.assert_array_equal(middles, [[2, 30, 2], [-30, 1, 2]])


def test_a_center_for_each_row_stays_an_array_only_if_it_varies():
    assert ParallelBeam([0], (2, 8), center=[3, 3]).center == 3.0
    tilted = ParallelBeam([0, 1], (2, 8), center=[3, 4], shifts=[0, 0.25])
    assert tilted.axis_columns(1).tolist() == [4, 4.25]


def test_a_binned_window_keeps_its_pixels_in_place():
    whole = cone(center=3.0, center_row=1.0)
    window = range(2, 4), range(2, 8), (2, 2)
    # Columns 2 to 7 have their middle at 4.5, and rows 2 and 3 at 2.5.
    expected = [0, -20, 0, 1.5, 30, 1.5, 2, 0, 0, 0, 0, 2]
    for geometry in (whole, VectorGeometry(whole.vectors(), (4, 8))):
        part = geometry.windowed(*window)
        assert part.shape == (2, 1, 3)
        np.testing.assert_allclose(part.vectors()[0], expected)


def test_the_default_voxel_is_the_pixel_at_the_axis():
    assert ParallelBeam([0], (4, 8), pixel_size=2).grid() == Grid((4, 8, 8), (2, 2, 2))
    assert cone().grid() == Grid((4, 8, 8), (0.4, 0.4, 0.4))
    assert VectorGeometry(cone().vectors(), (4, 8)).grid() == Grid((4, 8, 8), (0.4, 0.4, 0.4))


def test_frames_are_in_voxel_indices_with_y_downwards():
    frames = Grid((3, 5, 7), (1, 2, 0.5)).frames(cone().vectors(), (4, 8), cone=True)
    np.testing.assert_array_equal(frames[0], [[1, 12, 3], [-0.5, -13, -4], [0, 0, 2], [1, 0, 0]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ParallelBeam([], (2, 8)), "at least one angle"),
        (lambda: ParallelBeam([0, np.nan], (2, 8)), "entry 1 is NaN"),
        (lambda: ParallelBeam([0], (8,)), "must hold 2 numbers"),
        (lambda: ParallelBeam([0], (2, 8), center=[1, 2, 3]), "each of the 2 rows"),
        (lambda: ParallelBeam([0], (2, 8), shifts=[1, 2]), "each of 1 views"),
        (lambda: cone(center=[1, 2, 3, 4]), "one number, not of shape"),
        (lambda: cone(source_to_axis=60), "swapped"),
        (lambda: cone().grid(voxel=(5.0,)), "inside the volume"),
        (lambda: VectorGeometry(cone().vectors(), (4, 8)).grid(voxel=(6.0,)), "source of view 0"),
        (lambda: VectorGeometry(np.zeros((1, 12)), (4, 8)), "do not cross"),
        (lambda: VectorGeometry(cone().vectors(), (4, 8), beam="paralel"), "Did you mean 'parallel'"),
    ],
)
def test_an_impossible_geometry_is_refused(make, message):
    with pytest.raises(DtomoError, match=message):
        make()
