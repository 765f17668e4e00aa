import numpy as np
import pytest

import dtomo
from dtomo.api.requests.scan_inputs import centered
from tests.scans.turning_bodies import BODY, FULL, HALF, WIDE, checked_scan, findings_in, measured, views_of
from tests.support import relative

CONE = {"source_to_axis": 150, "source_to_detector": 150}
SCANS = {
    "half turn": (BODY, HALF, 1.3, {}),
    "wide": (WIDE, FULL, -2.0, {}),
    "half fan": (BODY, FULL, 17.0, {}),
    "tilt series": (BODY, np.arange(-60, 61, 3.0), 0.0, {}),
    "cone": (BODY, FULL, 1.3, CONE),
    "short cone, reversed": (BODY, -np.arange(70) * 3.0, 1.3, CONE),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "half turn")) for kind in SCANS]
)
@pytest.mark.parametrize("roll", [0, -2.5])
def test_the_roll_is_found(kind, roll):
    body, angles, off, options = SCANS[kind]
    views = views_of(body, angles, off=off, roll=roll, source=options.get("source_to_axis", 1e7))
    checked = checked_scan(measured(views, -angles if "reversed" in kind else angles, **options))
    assert checked.scan.roll.degrees == pytest.approx(roll, abs=0.35)
    assert [finding["cause"] for finding in checked.findings] == ["axis-lean"] * bool(roll)


@pytest.mark.slow
def test_a_mended_roll_costs_little():
    truth = np.asarray(dtomo.reconstruct(measured(views_of(), dose=1e9), method="fbp").x)[4:-4]
    upright, mended, unmended = (
        relative(
            np.asarray(dtomo.reconstruct(measured(views_of(roll=roll), dose=3000, **options), method="fbp").x)[4:-4],
            truth,
        )
        for roll, options in [(0, {}), (6, {}), (6, {"roll": 0})]
    )
    assert mended < 1.2 * upright < unmended


def test_a_wrong_roll_is_named_and_kept():
    finding = findings_in(measured(views_of(roll=2), roll=-2))["axis-lean"]
    assert not finding["mended"]
    assert float(finding["remedy"].split()[-1].rstrip(".")) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(("center", "is_mended"), [(27.5, True), (30.0, False)])
def test_a_centre_of_other_rows_is_not_spoilt(center, is_mended):
    assert findings_in(centered(measured(views_of(roll=4)), center))["axis-lean"]["mended"] == is_mended


@pytest.mark.slow
def test_a_file_of_sinograms_gives_its_roll_from_some_rows(monkeypatch):
    import zarr

    monkeypatch.setattr("dtomo.estimation.subscan.READ_VALUES", 1)
    views = views_of(angles=FULL, roll=3).astype(np.float32)
    stored = zarr.create_array({}, data=views, chunks=(len(FULL), 1, 56))
    assert checked_scan(dtomo.open_scan(stored, angles=FULL, mend=True)).scan.roll.degrees == pytest.approx(3, abs=0.4)
