import numpy as np
import pytest

import dtomo
from dtomo import analysis, plot


def halves(shape, half_power_at, voxel=1.0):
    """A common signal whose power is that of the noise at one frequency. Then FSC = S / (S + N)."""
    random = np.random.default_rng(0)
    steps = np.broadcast_to(voxel, len(shape))
    f = np.sqrt(sum(axis**2 for axis in np.meshgrid(*map(np.fft.fftfreq, shape, steps), indexing="ij")))
    signal = np.fft.ifftn(np.fft.fftn(random.standard_normal(shape)) * 2 ** (2 - 2 * f / half_power_at)).real
    return signal + random.standard_normal(shape), signal + random.standard_normal(shape)


@pytest.mark.parametrize(
    ("shape", "voxel"), [((64, 64, 64), 1.0), ((33, 70, 91), (2.0, 1.5, 1.5)), ((1, 384, 384), 0.1), ((384, 380), 1.0)]
)
def test_the_curve_is_that_of_the_signal_to_noise_ratio(shape, voxel):
    half_power_at = 0.25 / np.max(voxel)
    found = analysis.resolution(*halves(shape, half_power_at, voxel), threshold=0.5, voxel_size=voxel)
    ratio = 4 ** (2 - 2 * found.frequency / half_power_at)
    assert np.std(found.correlation - ratio / (ratio + 1)) < 0.03
    assert found.crosses
    assert found.resolution == pytest.approx(1 / half_power_at, rel=0.06)


def test_the_half_bit_threshold_is_the_published_one():
    found = analysis.resolution(*halves((32, 32, 32), 0.2))
    k = np.fft.fftfreq(32, 1 / 32)
    n = np.bincount(np.rint(np.sqrt(sum(axis**2 for axis in np.meshgrid(k, k, k)))).astype(int).ravel())[1:17]
    assert found.threshold == pytest.approx((0.2071 + 1.9102 / n**0.5) / (1.2071 + 0.9102 / n**0.5), abs=1e-3)
    assert np.array_equal(plot.resolution(found).axes[0].lines[0].get_ydata(), found.correlation)


def test_an_offset_and_the_faces_of_the_box_are_no_detail(random):
    ramp = 100 + np.linspace(0, 30, 48)
    first, second = ramp + random.standard_normal((2, 48, 48, 48))
    assert abs(analysis.resolution(first, second).correlation[12:]).max() < 0.1
    assert not analysis.resolution(first, first).crosses


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (np.ones((9, 9)), {}, "one shape"),
        (np.ones((16, 16)), {}, "even throughout"),
        (np.eye(16), {"threshold": "one-bit"}, "threshold must"),
        (np.eye(16), {"region": np.s_[:4, :4]}, "too small"),
    ],
)
def test_bad_input_is_named(second, options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        analysis.resolution(np.eye(16), second, **options)
