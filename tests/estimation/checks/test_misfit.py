"""The test of the misfit names a fault with its value, and its advice and --refine give the true geometry."""

import re
from dataclasses import replace

import numpy as np
import pytest

import dtomo
from benchmarks.drawn_scans import Drawn, Ellipsoid, volume_of
from benchmarks.faults import advice_in
from dtomo.api.requests.scan_inputs import looked_over
from tests.support import relative

GRAINS = [(9, 5, -7), (-10, 3, 6), (2, -11, 8), (-6, -9, -3), (12, -4, 2), (-3, 12, -8)]
BODY = [Ellipsoid((1, -1, 0), (17, 15, 13), 0.4, 0.02), *(Ellipsoid(at, (3, 3, 3), 0, 0.06) for at in GRAINS)]
ANGLES = np.arange(60) * 6.0
TIME = np.linspace(-1, 1, len(ANGLES))
CONE = {"source_to_axis": 80, "source_to_detector": 160, "pixel_size": 2.0}
PASSING_DROP = np.exp(-(((np.arange(44) - 22 - 60 * TIME[:, None, None]) / 3) ** 2) - (6 * TIME[:, None, None]) ** 2)


def scan_of(rows, **cone):
    geometry = (dtomo.ConeBeam if cone else dtomo.ParallelBeam)(ANGLES, (rows, 44), center=22.3, **cone)
    return Drawn(0, "", BODY, geometry, 30_000, True, {"angles": ANGLES, **cone})


SLICE, FAN, TALL, TALL_CONE = scan_of(1), scan_of(1, **CONE), scan_of(32), scan_of(32, **CONE)


def findings_of(scan, **more):
    frames, options = scan.measured()
    return looked_over(dtomo.open_scan(frames, **options | more)).findings


def error_of(scan, **more):
    frames, options = scan.measured()
    result = dtomo.reconstruct(frames, **options | more)
    return relative(np.asarray(result.x), volume_of(BODY, result.x.shape)), result


FAULTS = {
    "angle-span": (SLICE.taken_with(angles_deg=ANGLES * 60 / 59), "--angles 0:360 --endpoint"),
    "uneven-speed": (SLICE.taken_with(angles_deg=ANGLES + 8 * np.sin(np.radians(ANGLES))), r"up to [78]\.\d°"),
    "angle-jump": (SLICE.taken_with(angles_deg=ANGLES + 12 * (ANGLES > 200)), r"about 1[12]\.\d° near view 34"),
    "drift": (SLICE.taken_with(shifts=2 * TIME), r"about (3\.[89]|4\.[012]) pixels sideways"),
    "source-distance": (replace(FAN, options={"angles": ANGLES}), r"cone that opens by about 3[0-3]°"),
    "source-side": (FAN.on_a_stage(yaw=20), r"by about (19|20|21)\.\d°"),
    "axis-tip": (TALL.on_a_stage(tip=25), r"by about -?2[45]\.\d°"),
}


@pytest.mark.parametrize("cause", [*list(FAULTS)[:-1], pytest.param("axis-tip", marks=pytest.mark.slow)])
def test_a_fault_is_named_with_its_value_and_the_advice_undoes_it(cause):
    scan, words = FAULTS[cause]
    faulty, result = error_of(scan)
    (finding,) = result.record["findings"]
    assert finding["cause"] == cause
    assert re.search(words, f"{finding['text']} {finding['remedy']}")
    advised, result = error_of(scan, **advice_in([finding]))
    assert advised < min(0.95 * faulty, 0.25)
    assert not result.record["findings"]


@pytest.mark.slow
def test_a_raised_detector_is_named_beside_the_tip_that_fits_alike():
    body = [part._replace(middle=np.add(part.middle, (0, 0, 12))) for part in BODY]
    (finding,) = findings_of(replace(TALL_CONE.taken_with(center_row=3.5), body=body))
    assert finding["cause"] == "source-height"
    assert "tipped" in finding["text"]
    assert advice_in([finding])["center_row"] == pytest.approx(3.5, abs=1)


@pytest.mark.parametrize(
    ("scan", "cause"),
    [
        (SLICE.on_a_stage(growth=1 - 0.06 * TIME), "changing-object"),
        (replace(SLICE, absorbed=lambda exact: -np.log(0.9 * np.exp(-3 * exact) + 0.1)), "beam-hardening"),
        (FAN.told(direction="reversed"), "direction"),
        (SLICE.taken_with(angles_deg=np.r_[90, ANGLES[1:]]), "stray-views"),
        (SLICE.taken_with(angles_deg=ANGLES + np.random.default_rng(0).normal(0, 3, 60)), "angle-jitter"),
        (
            replace(SLICE, beam=1 - 0.5 * PASSING_DROP),
            "unexplained",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_faults_are_named(scan, cause):
    assert [finding["cause"] for finding in findings_of(scan)][:1] == [cause]


def test_a_given_axis_is_a_suspect():
    _, result = error_of(SLICE, center=20.9, method="fbp")
    assert advice_in(result.record["findings"])["center"] == pytest.approx(22.3, abs=0.1)


def test_an_offset_of_the_wrong_sign_is_named():
    """About that axis hardly a ray is measured twice, so that little misfit shows."""
    _, result = error_of(FAN.taken_with(center=34.0), center=9.0, method="fbp")
    assert advice_in(result.record["findings"])["center"] == pytest.approx(34, abs=0.7)


@pytest.mark.slow
def test_an_object_that_rises_through_half_a_turn_is_no_level_axis():
    scan = TALL.taken_with(angles_deg=ANGLES / 2).told(angles=ANGLES / 2).on_a_stage(rise=4 * TIME)
    assert findings_of(scan)[0]["cause"] == "drift"


def test_golden_angles_that_are_not_wrapped_are_right_as_they_are():
    golden = np.arange(60) * 111.246
    assert not findings_of(SLICE.taken_with(angles_deg=golden).told(angles=golden))


@pytest.mark.parametrize("by_view", [False, True], ids=["circular", "by view"])
def test_refine_fits_several_faults_and_its_flags_give_the_same_volume(by_view):
    scan = FAN.taken_with(angles_deg=1.03 * ANGLES, shifts=1.5 * TIME)
    if by_view:
        scan = replace(
            scan, options={"geometry": dtomo.VectorGeometry(FAN.geometry.replace(center=None).vectors(), (1, 44))}
        )
    error, refined = error_of(scan, refine=True)
    assert error < 1.15 * error_of(FAN)[0]
    (notice,) = [notice for notice in refined.notices if notice.startswith("Refined")]
    flags = advice_in([{"remedy": notice.replace("Refined: the geometry is changed as by", "Give")}])
    np.testing.assert_array_equal(error_of(scan, **flags)[1].x, refined.x)


@pytest.mark.slow
def test_refine_keeps_a_rolled_and_rising_scan_circular():
    frames, options = TALL.on_a_stage(roll=3, rise=2 * TIME).measured()
    scan = dtomo.open_scan(frames, refine=True, **options)
    assert scan.roll.degrees == pytest.approx(3, abs=0.2)
    assert relative(np.asarray(dtomo.reconstruct(scan, method="fbp").x), volume_of(BODY, (32, 44, 44))) < 0.2


def test_refine_leaves_a_right_geometry():
    frames, options = FAN.measured()
    assert dtomo.open_scan(frames, refine=True, **options).adjustment == {}


@pytest.mark.parametrize(("adjust", "words"), [("tilt=3", "knows no 'tilt'"), ("tip", "names with numbers")])
def test_an_adjustment_that_means_nothing_is_refused(adjust, words):
    with pytest.raises(dtomo.DtomoError, match=words):
        findings_of(SLICE, adjust=adjust)
