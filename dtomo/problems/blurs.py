"""Deblurring."""

from math import ceil

import numpy as np

from dtomo.blocks import Vector
from dtomo.errors import DtomoError, one_of, positive_number, whole_number
from dtomo.operators import Operator
from dtomo.operators.blur import Blur
from dtomo.options.run_options import BOUNDARIES
from dtomo.problems.phantoms import shepp_logan, smooth_image
from dtomo.problems.problem import Problem

PSF_REACH = 4  # in standard deviations


def gaussian_psf(sigma: float, dimensions: int = 2) -> np.ndarray:
    """A Gaussian point spread function, cut off at four standard deviations, and summing to one.

    Parameters
    ----------
    sigma : float
        The standard deviation, in pixels.
    dimensions : int, default 2
        The number of axes.

    Returns
    -------
    numpy.ndarray
        With 2 ⌈4 σ⌉ + 1 values a side and its peak in the middle, as `dtomo.blur` takes it.

    Examples
    --------
    >>> from dtomo import problems
    >>> psf = problems.gaussian_psf(1.0)
    >>> psf.shape
    (9, 9)
    >>> print(f"{psf.sum():.3f}")
    1.000
    """
    reach = ceil(PSF_REACH * positive_number("sigma", sigma))
    offsets = np.arange(-reach, reach + 1)
    bell = np.exp(-0.5 * (offsets / sigma) ** 2)
    profile = bell / bell.sum()

    # A Gaussian in several dimensions is the product of one along each axis.
    psf = profile
    for _ in range(whole_number("dimensions", dimensions) - 1):
        psf = np.multiply.outer(psf, profile)
    return psf


def deblurring(
    n: int = 64, *, dimensions: int = 2, sigma: float = 2.0, boundary: str = "dirichlet"
) -> Problem[Operator]:
    """A Gaussian blur of a signal with a box, a step and a wave, or of the head phantom on a smooth ground.

    Parameters
    ----------
    n : int, default 64
        The length of the signal, or the side of the image.
    dimensions : {1, 2}, default 2
        1 for the signal, and 2 for the image.
    sigma : float, default 2.0
        The standard deviation of the blur, in pixels.
    boundary : {"dirichlet", "periodic", "neumann"}, default "dirichlet"
        What lies outside: zeros, copies or mirror images.

    Returns
    -------
    Problem
        `A` is an operator. `x` and the exact data `b` have the shape (n,) or (n, n).

    Examples
    --------
    >>> from dtomo import problems
    >>> A, b, x = problems.deblurring(16, sigma=1.0)
    >>> A.shape, b.shape, x.shape
    ((256, 256), (16, 16), (16, 16))
    """
    if dimensions not in (1, 2):
        raise DtomoError(f"dimensions must be 1 or 2, not {dimensions!r}.")
    n = whole_number("n", n)
    x = _signal(n) if dimensions == 1 else _head_on_a_smooth_ground(n)
    A = Blur(gaussian_psf(sigma, dimensions), x.shape, one_of("boundary", boundary, BOUNDARIES))
    # A vector that holds its values is multiplied at once, in this process, whatever cluster is connected.
    blurred = A.forward(Vector(A.domain, [x.ravel()]))
    b = np.asarray(blurred.blocks[0]).reshape(x.shape)
    return Problem(A, b, x)


def _signal(n: int) -> np.ndarray:
    t = (np.arange(n) + 0.5) / n
    box = np.where(abs(t - 0.175) < 0.075, 0.75, 0.0)
    step = np.where(abs(t - 0.31) < 0.02, 0.25, 0.0)
    wave = np.where(t > 0.5, np.sin(2 * np.pi * t) ** 4, 0.0)
    return box + step + wave


def _head_on_a_smooth_ground(n: int) -> np.ndarray:
    return shepp_logan(n, supersampling=2) + 0.3 * smooth_image(n)
