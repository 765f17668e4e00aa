import re

import numpy as np
import pytest

import dtomo
from dtomo.scans.angles import sweeps_of
from tests.estimation.checks.findings import WIDE, counts, exact, findings, opened
from tests.scans.turning_bodies import findings_in, measured, views_of
from tests.support import HALF_TURN, LUMPY

GOLDEN = np.arange(90) * 111.246 % 180


@pytest.mark.parametrize("discs", [LUMPY, WIDE], ids=["in view", "wide"])
@pytest.mark.parametrize(
    ("true", "given", "remedy"),
    [
        (2 * HALF_TURN, HALF_TURN, "--angles 0:360"),
        (HALF_TURN, 2 * HALF_TURN, "--angles 0:180"),
        (HALF_TURN, np.radians(HALF_TURN), "--angle-unit rad"),
    ],
)
def test_a_wrong_span_or_unit(discs, true, given, remedy):
    frames = counts(exact(discs, true, center=33.2))
    assert remedy in findings(frames, given, angle_unit="deg")["angle-span"]["remedy"]
    assert not findings(frames, true)


def test_a_wrong_order():
    assert not findings(counts(exact(angles=GOLDEN)), GOLDEN)
    assert list(findings(counts(exact(angles=GOLDEN)), np.sort(GOLDEN))) == ["angle-order"]
    assert list(findings(counts(exact()), GOLDEN)) == ["angle-order"]


def test_a_gear_is_alike_from_many_sides_and_has_no_fault():
    teeth = [(20 * np.cos(turn), 20 * np.sin(turn), 4, 0.03) for turn in np.arange(6) * np.pi / 3]
    assert not findings(counts(exact([(0, 0, 16, 0.02), *teeth])))


def test_sweeps_are_a_fault_only_if_they_differ():
    moved = [(-x, -y, radius, value) for x, y, radius, value in LUMPY]
    angles = np.tile(HALF_TURN, 2)
    assert not findings(counts(exact(angles=angles)), angles)
    frames = counts(np.concatenate([exact(), exact(moved)]))
    assert "--views 0:90 or --views 90:180" in findings(frames, angles)["repeated-sweeps"]["remedy"]
    assert not findings(frames, angles, views="90:180")


@pytest.mark.parametrize(
    ("angles", "lengths"),
    [
        (np.r_[HALF_TURN, HALF_TURN[::-1]], [91, 89]),
        (np.arange(0, 1080, 4.0), [90, 90, 90]),
        (np.arange(0, 1080, 4.0) % 360, [90, 90, 90]),
        (np.arange(0, 364, 4.0), [91]),
        (np.r_[HALF_TURN, 90, 0], [92]),
        (GOLDEN, [90]),
        (np.r_[0:61:2, -2:-61:-2], [61]),
    ],
)
def test_the_sweeps_in_a_list_of_angles(angles, lengths):
    assert [len(sweep) for sweep in sweeps_of(angles.astype(float))] == lengths


@pytest.mark.parametrize(("views", "part"), [("10:40", np.s_[10:40]), ("1::3", np.s_[1::3]), (range(5, 9), np.s_[5:9])])
def test_views_chooses_frames_and_their_angles(views, part):
    scan = opened(exact(), views=views)
    np.testing.assert_allclose(scan.sinogram, exact()[part], atol=1e-6)
    np.testing.assert_array_equal(scan.geometry.angles_deg, HALF_TURN[part])


def test_views_beyond_the_scan_are_refused():
    with pytest.raises(dtomo.DtomoError, match=r"--views.*0:90"):
        opened(exact(), views="80:100")


@pytest.mark.parametrize(("order", "axes"), [((1, 0, 2), "row,view,column"), ((1, 2, 0), "y, x, theta")])
def test_the_axis_that_is_as_long_as_the_angles_holds_the_views(order, axes):
    wanted = exact() * np.arange(1, 5)[:, None]
    flats = np.full((3, 4, 64), 20_000).transpose(order)
    stack = (20_000 * np.exp(-wanted)).transpose(order)
    np.testing.assert_allclose(opened(stack, flats=flats).sinogram, wanted, atol=1e-5)
    np.testing.assert_allclose(opened(stack, "0:180", flats=flats, axes=axes).sinogram, wanted, atol=1e-5)


def test_axes_must_name_each_axis_once():
    with pytest.raises(dtomo.DtomoError, match="--axes must name"):
        opened(exact(), axes="view,view,column")


def test_sinograms_that_are_taken_for_projections():
    stack = exact(rows=20).transpose(1, 0, 2)
    assert list(findings(counts(stack), "0:180")) == ["axis-order"]


@pytest.mark.slow
def test_a_fans_short_scan_with_too_short_a_span():
    angles = np.linspace(0, 250, 100)
    views = views_of(angles=angles, shape=(1, 64), off=1.7, source=150)
    fan = {"source_to_axis": 150, "source_to_detector": 150}
    assert not findings_in(measured(views, angles, **fan))
    text = findings_in(measured(views, 0.75 * angles, **fan))["angle-span"]["text"]
    assert int(re.search(r"about (\d+)°", text)[1]) == pytest.approx(252, abs=8)


def test_a_half_fans_full_turn_given_as_half():
    frames = counts(exact(angles=2 * HALF_TURN, center=8.3))
    assert "--angles 0:360" in findings(frames, HALF_TURN)["angle-span"]["remedy"]
    assert not findings(frames, 2 * HALF_TURN)


@pytest.mark.parametrize(("rods", "radius"), [(4, 5), (5, 5), (17, 2), (26, 1.5)])
@pytest.mark.parametrize("holder", [28, 50], ids=["in view", "wide"])
def test_a_ring_of_rods_mirrors_itself_and_has_no_fault(rods, radius, holder):
    ring = [(22 * np.cos(turn), 22 * np.sin(turn), radius, 0.05) for turn in 0.3 + np.arange(rods) * 2 * np.pi / rods]
    assert not findings(counts(exact([(0, 0, holder, 0.005), *ring])))


def test_a_wrong_order_of_an_object_with_only_fine_detail():
    grains = [(0, 0, 26, 0.02), (18, 6, 1.5, 0.1), (-9, -17, 1.2, 0.1), (-4, 20, 1.5, 0.1)]
    as_text = sorted(HALF_TURN, key=str)
    assert list(findings(counts(exact(grains)), np.array(as_text))) == ["angle-order"]
