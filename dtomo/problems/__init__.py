"""Test problems with known solutions. Each is written from its equations, and has exact data: see `with_noise`."""

from dtomo.problems.blurs import deblurring, gaussian_psf
from dtomo.problems.impedance_tomography import impedance
from dtomo.problems.integral_equations import boundary, deriv2, gravity, phillips, shaw, spectrum
from dtomo.problems.nonlinear_models import banana, exponential
from dtomo.problems.phantoms import binary_image, shepp_logan, shepp_logan_projections, smooth_image
from dtomo.problems.problem import NonlinearProblem, Problem
from dtomo.problems.tomography import fan_beam, parallel_beam, pet, seismic

__all__ = [
    "NonlinearProblem",
    "Problem",
    "banana",
    "binary_image",
    "boundary",
    "deblurring",
    "deriv2",
    "exponential",
    "fan_beam",
    "gaussian_psf",
    "gravity",
    "impedance",
    "parallel_beam",
    "pet",
    "phillips",
    "seismic",
    "shaw",
    "shepp_logan",
    "shepp_logan_projections",
    "smooth_image",
    "spectrum",
]
