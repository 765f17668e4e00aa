import mrcfile
import numpy as np
import pytest

import dtomo
from tests.scans.examples import BEADS, TILTS, B, assert_reads, bead_series
from tests.support import HALF_TURN, ball_projections, counts_of, noisy, relative


@pytest.mark.parametrize("horizontal", [False, True])
def test_beads_land_where_they_are_for_either_tilt_axis(tmp_path, horizontal):
    mrcfile.write(
        tmp_path / "beads.mrc", np.ascontiguousarray(bead_series().swapaxes(1, 2)) if horizontal else bead_series()
    )
    np.savetxt(tmp_path / "beads.rawtlt", TILTS)
    volume = np.asarray(dtomo.reconstruct(tmp_path / "beads.mrc", max_iterations=15).x)
    for x, y, z, _ in BEADS:
        plane = volume[round(31.5 + z)]
        assert np.unravel_index(plane.argmax(), plane.shape) == pytest.approx((31.5 - y, 31.5 + x), abs=1)


@pytest.mark.parametrize("horizontal", [False, True])
def test_the_tilt_axis_of_a_compact_particle(tmp_path, horizontal):
    balls = [(0, 0, 0, 24, 1.0), (9, 4, -6, 5, 1.5), (-7, -8, 7, 4, 1.0)]
    series = noisy(ball_projections(balls, dtomo.ParallelBeam(TILTS, (96, 96)).vectors(), (96, 96), cone=False), 0.05)
    mrcfile.write(tmp_path / "particle.mrc", np.float32(series.swapaxes(1, 2) if horizontal else series).copy())
    scan = dtomo.open_scan(tmp_path / "particle.mrc", angles=TILTS, signal="line-integrals")
    assert relative(scan.sinogram.compute(), series) < 0.02


def test_a_given_horizontal_axis_turns_the_references_too(random):
    flat = random.uniform(15_000, 25_000, (6, 64))
    counts = counts_of(B, flat).swapaxes(1, 2)
    assert_reads(dtomo.open_scan(counts, angles=HALF_TURN, flats=flat.T, darks=100, tilt_axis="horizontal"))
