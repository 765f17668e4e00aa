import h5py
import numpy as np
import pytest

import dtomo
from tests.estimation.checks.findings import BEAM, WIDE, counts, exact, findings, mended, opened
from tests.support import HALF_TURN, LUMPY, disc_image, relative

FLICKER = np.exp(np.random.default_rng(1).normal(0, 0.1, (90, 1, 1)))
DRIFT = np.linspace(1, 0.6, 90)[:, None, None]


@pytest.mark.parametrize("beam", [0.5, 2.0, FLICKER, DRIFT], ids=["dimmer", "brighter", "flicker", "drift"])
def test_air_at_the_sides_gives_the_level(beam):
    frames = counts(exact(), BEAM * beam)
    assert list(findings(frames)) == ["beam-level"]
    assert relative(mended(opened(frames)), exact()) < 0.025


@pytest.mark.parametrize(("beam", "share"), [(FLICKER, 0.33), (DRIFT, 0.08)], ids=["flicker", "drift"])
def test_a_wide_object_is_evened_out_by_its_mass(beam, share):
    # The mass in view itself changes by 0.32 of this flicker, which hides that change, so both are evened out.
    error = (mended(opened(counts(exact(WIDE), BEAM * beam))) - exact(WIDE)).mean(axis=(1, 2))
    assert error.std() < share * np.log(beam).std()


def test_a_wide_object_and_a_slab_are_no_fault_of_the_beam():
    tilts = np.arange(-60, 61, 2.0)
    slab = 0.4 / np.cos(np.radians(tilts))[:, None, None] + exact([(3, 1, 5, 0.05)], tilts)
    assert not findings(counts(slab), tilts)
    assert not findings(counts(exact(WIDE)))
    assert not findings(counts(exact([(0, 0, 70, 0.01), (0, 0, 60, -0.01), (4, 2, 9, 0.05)])))  # inside a tube


@pytest.mark.parametrize("is_true", [True, False])
def test_stated_exposures_are_used_unless_the_air_contradicts_them(tmp_path, is_true):
    wanted = exact(WIDE) if is_true else exact()
    keys = np.r_[[1] * 4, [0] * 90]
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/definition"] = "NXtomo"
        file["entry/sample/rotation_angle"] = np.r_[[0] * 4, HALF_TURN]
        frames = [np.full((4, 4, 64), BEAM, np.uint16), counts(wanted, BEAM / (1 + is_true))]
        file["entry/instrument/detector/data"] = np.concatenate(frames)
        file["entry/instrument/detector/image_key"] = keys
        file["entry/instrument/detector/count_time"] = np.where(keys == 0, 0.1, 0.2)
    assert relative(mended(dtomo.open_scan(tmp_path / "scan.nxs")), wanted) < 0.025


@pytest.mark.parametrize("air", [0.3, 0.75, 4.6])
def test_transmission_whose_air_is_not_at_one(tmp_path, air):
    np.save(tmp_path / "scan.npy", (air / BEAM * counts(exact())).astype(np.float32))
    assert relative(mended(opened(tmp_path / "scan.npy")), exact()) < 0.025


def test_line_integrals_that_are_handed_over_are_only_mended_on_request():
    raised = exact() - np.log(FLICKER)
    assert not findings(raised)["beam-level"]["mended"]
    np.testing.assert_allclose(mended(opened(raised)), raised, atol=1e-6)
    np.testing.assert_allclose(mended(opened(raised, mend=True)), exact(), atol=1e-5)


def test_a_mend_is_said_recorded_and_can_be_turned_off():
    options = {"angles": HALF_TURN, "flats": BEAM, "center": 31.5, "method": "fbp"}
    frames = counts(exact(rows=1), BEAM * FLICKER * DRIFT)
    clean = dtomo.reconstruct(counts(exact(rows=1)), **options)
    evened = dtomo.reconstruct(frames, **options)
    as_it_is = dtomo.reconstruct(frames, mend=False, **options)
    errors = [relative(np.asarray(result.x)[0], np.squeeze(disc_image(LUMPY))) for result in (clean, evened, as_it_is)]
    assert errors[1] < 1.2 * errors[0] < errors[2]
    assert [result.record["findings"][0]["mended"] for result in (evened, as_it_is)] == [True, False]
    assert any(notice.startswith("Corrected: ") and "--no-mend" in notice for notice in evened.notices)
    assert any(notice.startswith("Warning: ") and "beam" in notice for notice in as_it_is.notices)


def test_fringes_are_no_brighter_beam():
    weak = 0.02 * exact()
    fringes = weak - 3 * np.diff(weak, 2, axis=2, prepend=0, append=0)
    assert "beam-level" not in findings(counts(fringes, 50_000), flats=50_000)


def test_stripes_of_the_beam_that_drift_are_not_evened_out_as_a_level():
    rows = np.arange(24)[:, None]
    stripes = 0.1 * (np.sin(rows + np.linspace(0, 2, 90)[:, None, None]) - np.sin(rows))
    assert not any(finding["mended"] for finding in findings(counts(exact(rows=24) + stripes)).values())


def test_a_dimmer_and_uneven_beam_is_no_wide_object():
    air = 0.32 + 0.09 * np.linspace(-1, 1, 64) ** 2
    finding = findings(counts(air + 0.1 * exact(rows=16) * (np.arange(16) > 5)[:, None]))["beam-level"]
    assert "0.67 to 0.73 times" in finding["text"]


def test_bright_stripes_are_no_brighter_beam():
    stripes = -0.25 * np.isin(np.arange(64), [0, 1, 3, 62])
    assert "beam-level" not in findings(counts(exact([(0, 0, 27, 0.02), (9, 4, 5, 0.03)]) + stripes))
