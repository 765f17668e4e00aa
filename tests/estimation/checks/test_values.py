import numpy as np
import pytest

import dtomo
from tests.estimation.checks.findings import BEAM, WIDE, counts, exact, findings, mended, opened
from tests.support import HALF_TURN, counts_of, relative


@pytest.mark.parametrize(("scale", "kind"), [(1, "counts"), (BEAM, "transmission")])
def test_intensities_in_a_float_array_are_named_and_left_as_they_are(scale, kind):
    frames = counts(exact()) / scale
    assert f"--signal {kind}" in findings(frames)["kind-of-values"]["remedy"]
    np.testing.assert_allclose(mended(opened(frames)), frames, rtol=1e-6)


@pytest.mark.parametrize("values", [exact(), -exact(), 1000 * exact(), 1000 * exact(WIDE), counts_of(exact(), dark=0)])
def test_exact_simulations_have_no_fault(values):
    assert not findings(values)


@pytest.mark.parametrize("ceiling", [4095, 9000, 65535])
def test_saturation_at_any_ceiling(ceiling):
    found = findings(counts(exact(), 1.5 * ceiling).clip(0, ceiling), flats=ceiling)
    assert list(found) == ["saturation"]
    assert str(ceiling) in found["saturation"]["text"]


def test_values_that_were_not_meant():
    marked = exact()
    marked[7, :, 20:30] = -9999
    assert findings(marked)["impossible-values"]["views"] == [7]
    assert "wrap" in findings(counts(exact(), 45_000).astype(np.int16), flats=30_000)["impossible-values"]["text"]
    assert "byte" in findings(counts(exact()).byteswap())["impossible-values"]["text"]
    assert "swapped" in findings(counts(exact()), flats=100, darks=BEAM)["impossible-values"]["remedy"]


@pytest.mark.parametrize("value", [0, 7, 65535])
@pytest.mark.parametrize("columns", [np.s_[:4], np.s_[18:22]], ids=["side", "inside"])
def test_a_dead_region_is_filled_whatever_it_reads(value, columns):
    frames = counts(exact(rows=8))
    frames[:, 2:6, columns] = value
    found = findings(frames)
    assert list(found) == ["dead-pixels"]
    assert (found["dead-pixels"]["rows"], found["dead-pixels"]["columns"]) == ([2, 3, 4, 5], list(range(64))[columns])
    assert relative(mended(opened(frames)), exact(rows=8)) < 0.03


def test_a_dense_wire_on_the_axis_is_not_dead():
    assert not findings(counts(exact([(0, 0, 3, 0.7), (12, 3, 6, 0.02)])))


def test_too_little_beam():
    assert list(findings(counts(10 * exact()))) == ["too-little-beam"]


@pytest.mark.parametrize("shadow", [np.s_[:], np.s_[:30]], ids=["whole", "part"])
def test_blocked_views_do_not_enter_the_result(shadow):
    volumes = []
    for left in (0.01, 0.05):
        frames = counts(exact(rows=1))
        frames[30:37, :, shadow] = left * frames[30:37, :, shadow]
        result = dtomo.reconstruct(frames, angles=HALF_TURN, flats=BEAM, center=31.5, method="cgls", max_iterations=4)
        assert [(found["cause"], found["views"]) for found in result.record["findings"]] == [
            ("blocked-views", list(range(30, 37)))
        ]
        assert result.record["solved_shape"] == [1, 64, 64]  # it is not taken for a wide object
        volumes.append(np.asarray(result.x))
    np.testing.assert_array_equal(*volumes)


def test_a_flat_among_the_projections():
    frames = counts(exact())
    frames[11] = counts(0 * exact())[0]
    assert findings(frames)["blank-views"]["views"] == [11]


def test_a_blocked_view_that_the_sample_skips_is_found_by_reading(monkeypatch):
    monkeypatch.setattr("dtomo.estimation.checks.stage.affordable_views", lambda scan: np.arange(0, 90, 3))
    frames = counts(exact(rows=1))
    frames[31] //= 20
    result = dtomo.reconstruct(frames, angles=HALF_TURN, flats=BEAM, center=31.5, method="fbp")
    assert [found["views"] for found in result.record["findings"]] == [[31]]


@pytest.mark.parametrize("options", [{}, {"flats": 1000, "darks": 100}])
def test_a_file_of_blank_views_is_an_error(tmp_path, options):
    np.save(tmp_path / "scan.npy", np.zeros((20, 2, 16), np.uint16))
    with pytest.raises(dtomo.DtomoError, match=r"All views .* are blank"):
        dtomo.reconstruct(tmp_path / "scan.npy", angles="0:180", **options)


def test_saturation_that_leaves_too_few_pixels_to_tell_their_noise():
    few = HALF_TURN[::5]
    frames = counts(exact([(12, 5, 6, 0.06), (-10, -8, 5, 0.06), (0, 14, 5, 0.07)], few, rows=1), 45_000).clip(
        0, 30_000
    )
    assert list(findings(frames, few, flats=30_000)) == ["saturation"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("views", [1, 2, 3])
def test_a_scan_of_hardly_any_views_is_checked_quietly(views):
    assert not findings(counts(exact(rows=16))[:views], HALF_TURN[:views])


def test_spots_are_named_and_removed(random):
    clean = counts(exact(rows=8), 3000)
    frames = clean.copy()
    for frame in frames:
        size, row, column = random.integers([2, 0, 0], [4, 6, 60])
        frame[row : row + size, column : column + size] += 6000
    assert "--remove-outliers" in findings(frames, flats=3000)["spots"]["remedy"]
    cleaned, wanted = (opened(each, flats=3000, remove_outliers=True).sinogram.compute() for each in (frames, clean))
    assert np.mean(abs(cleaned - wanted) > 0.25) < 0.15 * np.mean(frames != clean)  # at edges, what stands in is rough


@pytest.mark.parametrize("count", [2, 10])
def test_a_spot_in_one_flat_does_no_harm(count):
    flats = counts(np.zeros((count, 4, 64)))
    spotted = flats.copy()
    spotted[1, 1:4, 20:23] += 30_000
    with_it, without = (opened(counts(exact()), flats=each).sinogram.compute() for each in (spotted, flats))
    np.testing.assert_allclose(with_it, without, atol=0.02)
