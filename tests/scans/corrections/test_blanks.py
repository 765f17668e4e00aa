import numpy as np
import pytest

import dtomo
from dtomo.scans.corrections import blanks
from tests.support import HALF_TURN, LUMPY, counts_of, disc_sinogram, relative


@pytest.mark.parametrize("method", ["cgls", "fbp"])
def test_blank_views_flats_and_rows_are_made_good_and_named(random, method):
    angles = random.permutation(HALF_TURN)
    counts, flats = counts_of(np.repeat(disc_sinogram(LUMPY, angles), 8, axis=1)), np.full((4, 8, 64), 20_000)
    options = {"angles": angles, "flats": flats, "darks": 100, "method": method, "block_slices": 3}
    whole = dtomo.reconstruct(counts, **options)
    counts[[7, 8, 40]] = random.normal(100, 5, (3, 8, 64))
    counts[:, 3] = flats[:, 3] = flats[1] = 100
    mended = dtomo.reconstruct(counts, **options)
    assert relative(np.asarray(mended.x), np.asarray(whole.x)) < 0.02
    assert all(any(words in note for note in mended.notices) for words in ("views 7 to 8, 40", "slice 3"))


def test_blanks_are_interpolated_in_angle_and_height_whatever_is_read():
    angles = np.array([40.0, 0, 10, 70, 25])
    linear = angles[:, None, None] + 100 * np.arange(6)[:, None] + np.arange(4)
    damaged = linear.copy()
    damaged[4] = 0
    damaged[:, 2:4] = 0
    filled = blanks.filled(damaged, dtomo.ParallelBeam(angles, (6, 4)), views=[4], rows=[2, 3])
    for region in (np.s_[:, :, :], np.s_[4:5, 3:4, 1:3]):
        np.testing.assert_allclose(filled[region], linear[region])


def test_only_short_runs_of_rows_count_as_dead():
    rows = [1, 5, 6, 7, 10, 11, 12, 13]
    assert blanks.narrow(rows) == [1, 5, 6, 7]
    assert blanks.named("row", rows) == "rows 1, 5 to 7, 10 to 13"


def test_edges_are_followed_across_a_wide_gap_whatever_is_read():
    whole = disc_sinogram([(0, 0, 40, 0.01), (25, 9, 5, 0.04), (-20, 22, 4, 0.04)], columns=96)
    gap = np.arange(40, 48)
    filled = blanks.filled(whole, dtomo.ParallelBeam(HALF_TURN, (1, 96)), views=gap.tolist(), rows=[])
    shares = (gap[:, None, None] - 39) / 9
    mix = (1 - shares) * whole[39] + shares * whole[48]
    assert relative(filled[40:48, :], whole[gap]) < 0.8 * relative(mix, whole[gap])
    np.testing.assert_allclose(filled[42:45, :, 10:30], filled[:, :][42:45, :, 10:30])
