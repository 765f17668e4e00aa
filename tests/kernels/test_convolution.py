"""The FFT on lanes, against NumPy's."""

import numpy as np
import pytest

from dtomo.kernels import convolution, lane_fft


@pytest.mark.parametrize("shape", [(1, 2, 2), (30, 64, 2), (45, 50, 8), (24, 125, 24)])
def test_slices_are_convolved(shape):
    random = np.random.default_rng(0)
    slices = random.random(shape, np.float32)
    response = np.fft.fft2(random.random(shape[:2])).real / slices[..., 0].size
    expected = np.fft.ifft2(np.fft.fft2(slices, axes=(0, 1)) * response[..., None], axes=(0, 1))
    convolution.convolve(slices, response)
    assert np.allclose(slices, expected, atol=1e-6)


@pytest.mark.parametrize(("views", "lanes"), [(1, 1), (4, 3), (5, 4), (3, 11)])
def test_rows_are_weighed_and_convolved(views, lanes):
    random = np.random.default_rng(0)
    block = random.random((views, 9, lanes), np.float32)
    taken = np.arange(-2, 13).clip(0, 8)
    weights, lane_weights, response = random.random((views, 15)), random.random((15, lanes)), random.random(16)
    weighed = block[:, taken] * weights[..., None] * lane_weights
    expected = np.fft.irfft(np.fft.rfft(weighed, 30, axis=1) * response[:, None], axis=1)[:, :15]
    result = np.empty((views, 15, lanes), np.float32)
    convolution.convolve_rows(result, block, taken, weights, lane_weights, response)
    assert np.allclose(result, expected, atol=1e-6)


@pytest.mark.parametrize("length", [1, 2, 8, 45, 400, 3072, 6250])
def test_lines_are_transformed(length):
    lines = np.random.default_rng(0).normal(size=(5, length + 3, 6)).astype(np.float32)
    before = lines.view(np.complex64).copy()
    lane_fft.transform_lines(lines, length, lane_fft.FORWARD)
    after = lines.view(np.complex64)
    np.testing.assert_allclose(after[:, :length], np.fft.fft(before[:, :length], axis=1), atol=2e-6 * length**0.5)
    np.testing.assert_array_equal(after[:, length:], before[:, length:])
