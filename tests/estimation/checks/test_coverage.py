import numpy as np
import pytest

import dtomo
from tests.estimation.checks.findings import BEAM, counts, exact
from tests.scans.turning_bodies import BODY, FULL, views_of


def causes_in(result):
    return {finding["cause"]: finding for finding in result.record["findings"]}


@pytest.mark.parametrize(("span", "causes"), [(200, ["offset-detector"]), (360, [])])
def test_an_offset_detector_needs_a_full_turn(span, causes):
    angles = np.arange(0, span, 4.0)
    frames = counts(exact(angles=angles, rows=1, center=12.3))
    assert list(causes_in(dtomo.reconstruct(frames, angles=angles, flats=BEAM, center=12.3, method="fbp"))) == causes


def test_a_helix_needs_a_grid_of_its_height():
    vectors = dtomo.ConeBeam(np.arange(0, 720, 20), (4, 12), source_to_axis=40, source_to_detector=40).vectors()
    vectors[:, [2, 5]] += np.linspace(-6, 6, len(vectors))[:, None]
    helix = dtomo.VectorGeometry(vectors, (4, 12))
    rod = np.hypot(*np.mgrid[-6:6, -5:7]) < 3
    views = dtomo.projector(helix, volume_shape=(18, 12, 12)) @ np.broadcast_to(rod, (18, 12, 12)).astype("f4")
    options = {"geometry": helix, "max_iterations": 1}
    assert "--volume-shape 16,12,12" in causes_in(dtomo.reconstruct(views, **options))["short-grid"]["remedy"]
    assert "short-grid" not in causes_in(dtomo.reconstruct(views, volume_shape=(16, 12, 12), **options))


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "direction"), [(1, "as-given"), (-1, "reversed")])
def test_a_cones_axis_is_sought_where_the_object_is(sign, direction):
    below = [(x, y, 11, radius, 3, value) for x, y, _, radius, _, value in BODY]
    views = views_of(below, FULL[:50], off=1.6, source=150)
    cone = {"source_to_axis": 150, "source_to_detector": 150}
    result = dtomo.reconstruct(counts(views), angles=sign * FULL[:50], flats=BEAM, method="fbp", **cone)
    assert result.center == pytest.approx(27.5 + 1.6, abs=0.25)
    assert result.record["direction"] == direction


@pytest.mark.parametrize(("body", "is_a_warning"), [(BODY, True), ([(0, 0, 0, 18, 1e3, 0.02)], False)])
def test_directions_that_fit_alike_are_a_warning_unless_the_object_is_round(body, is_a_warning):
    cone = {"source_to_axis": 1e5, "source_to_detector": 1e5}
    result = dtomo.reconstruct(counts(views_of(body, FULL, (1, 56))), angles=FULL, flats=BEAM, method="fbp", **cone)
    (notice,) = [notice for notice in result.notices if "fit alike" in notice]
    assert notice.startswith("Warning") == is_a_warning
