"""Deblurring."""

from functools import reduce
from math import ceil

import numpy as np

from dtomo.blocks import Vector
from dtomo.errors import DtomoError, one_of, positive_number, whole_number
from dtomo.operators.blur import Blur
from dtomo.operators.differences import BOUNDARIES
from dtomo.problems.phantoms import shepp_logan, smooth_image
from dtomo.problems.problem import Problem


def gaussian_psf(sigma: float, dimensions: int = 2) -> np.ndarray:
    """Cut off at four standard deviations, and summing to one."""
    reach = ceil(4 * positive_number("sigma", sigma))
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return reduce(np.multiply.outer, [line / line.sum()] * whole_number("dimensions", dimensions))


def deblurring(n: int = 64, *, dimensions: int = 2, sigma: float = 2.0, boundary: str = "dirichlet") -> Problem:
    """A Gaussian blur of a signal with a box, a step and a wave, or of the head phantom on a smooth ground."""
    if dimensions not in (1, 2):
        raise DtomoError(f"dimensions must be 1 or 2, not {dimensions!r}.")
    t = (np.arange(whole_number("n", n)) + 0.5) / n
    signal = 0.75 * (abs(t - 0.175) < 0.075) + 0.25 * (abs(t - 0.31) < 0.02) + (t > 0.5) * np.sin(2 * np.pi * t) ** 4
    x = signal if dimensions == 1 else shepp_logan(n, supersampling=2) + 0.3 * smooth_image(n)
    A = Blur(gaussian_psf(sigma, dimensions), x.shape, one_of("boundary", boundary, BOUNDARIES))
    return Problem(A, (A @ Vector(A.domain, [x.ravel()])).blocks[0].reshape(x.shape), x)
