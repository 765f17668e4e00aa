"""The polynomial that undoes beam hardening, from the views' consistency.

Every parallel view has the same mass. A hardened beam takes most from long paths, so a view along the object's
length is lighter than one across it. The right polynomial makes them equal again. A round object tells nothing.
"""

from typing import NamedTuple

import numpy as np

from dtomo.estimation.air import air_level, is_in_view
from dtomo.estimation.axis_search import rough_axis
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import harmonics, unexplained
from dtomo.geometry import CircularGeometry
from dtomo.geometry.coverage import along_the_arc, is_full_turn
from dtomo.geometry.rebinning import Rebinning

FEWEST_VIEWS = 12
LEAST_ARC = 60  # degrees of parallel views
HIGHEST_HARMONIC = 8
CUBIC_GAIN = 0.3  # a cubic term is kept if it leaves less than this share of the misfit
LARGEST_CUBIC_ERROR = 0.03  # and if it moves the longest path by a known amount, to this share
CERTAINTY = 32  # four standard deviations of a sum of squares of noise, squared
LARGEST_ERROR = 0.15  # of the longest path, for a polynomial to be used
TINY = 1e-300


class HardeningFit(NamedTuple):
    coefficients: tuple[float, ...]  # of p, p², …
    stretch: float  # the share by which the longest path grows
    error: float  # the standard error of that
    variation: float  # of the views' masses as they are, as a share of their mean
    explained: float  # the share of its square that goes
    misfit: float


UNDETERMINED = HardeningFit((1.0,), stretch=0.0, error=np.inf, variation=0.0, explained=0.0, misfit=np.inf)


def find_hardening(subscan: FileSubscan) -> HardeningFit | None:
    """The fit, or None if the views cannot be weighed."""
    geometry = subscan.geometry.circular
    if geometry is None:
        return None
    sinograms = subscan.coarse[:, [subscan.level_row]] if geometry.is_cone else subscan.coarse
    if len(sinograms) < FEWEST_VIEWS or not is_in_view(sinograms):
        return None
    paths = sinograms - air_level(sinograms)
    longest = float(np.quantile(paths.max(axis=(1, 2)), 0.95))
    powers = np.stack([(paths / longest) ** power for power in (1, 2, 3)], axis=2)  # (view, row, power, column)
    if not geometry.is_cone:
        return _fitted(powers.sum(axis=3, dtype=np.float64), geometry.angles_deg, longest)

    columns = (np.arange(paths.shape[2]) + 0.5) * subscan.coarseness - 0.5
    fan_angles = geometry.fan_angles_deg(columns - rough_axis(subscan))
    # The direction of rotation may not be known yet.
    fits = [_fitted(*_parallel_masses(powers[:, 0], geometry, sign * fan_angles), longest) for sign in (1, -1)]
    return min(filter(None, fits), key=lambda fit: fit.misfit, default=None)


def _parallel_masses(
    powers: np.ndarray, fan: CircularGeometry, fan_angles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The masses of the parallel views that a fan's rays can be sorted into, and the angles of those views."""
    measured = along_the_arc(fan.angles_deg)
    wanted = np.sort(measured)
    full_turn = 360 if is_full_turn(fan) else None
    if not full_turn:
        half_fan = abs(fan_angles).max()
        wanted = wanted[(wanted >= wanted[0] + half_fan) & (wanted <= wanted[-1] - half_fan)]
    rebinning = Rebinning.of(measured, wanted, fan_angles, full_turn)
    widths = np.cos(np.radians(fan_angles)) ** 3  # of the columns' rays, where they pass the axis
    return (rebinning.applied_to(powers) @ widths)[:, None], wanted


def _fitted(masses: np.ndarray, angles_deg: np.ndarray, longest: float) -> HardeningFit | None:
    """The polynomial that evens out `masses` of (view, row, power), for paths in units of the `longest`."""
    views, rows, _ = masses.shape
    if views < FEWEST_VIEWS or np.ptp(angles_deg) < LEAST_ARC:
        return None
    # Noise is common to all powers, and would bias the fit. It is rough, and the masses change smoothly.
    basis = harmonics(2 * angles_deg, min(HIGHEST_HARMONIC, views // 6))
    functions = np.linalg.matrix_rank(basis)
    changes = (masses - masses.mean(axis=0)).reshape(views, -1)
    rough = unexplained(changes, basis).reshape(-1, 3)
    smooth = changes.reshape(-1, 3) - rough
    noise = rough.T @ rough / (rows * (views - functions))  # the covariance of the three powers
    freedom = rows * (functions - 1)
    products = smooth.T @ smooth - freedom * noise

    def of_degree(degree: int) -> HardeningFit:
        higher = products[1:degree, 1:degree]
        if np.linalg.eigvalsh(higher - np.sqrt(CERTAINTY * freedom) * noise[1:degree, 1:degree]).min() <= TINY:
            return UNDETERMINED
        inverse = np.linalg.inv(higher)
        weights = np.append(1, -inverse @ products[1:degree, 0])
        misfit = max(0.0, weights @ products[:degree, :degree] @ weights)
        # What is left beyond noise is a fault of the model, which all rows may share.
        variance = weights @ noise[:degree, :degree] @ weights + misfit / (functions - 1)
        spread = inverse @ (higher + freedom * noise[1:degree, 1:degree]) @ inverse
        return HardeningFit(
            coefficients=tuple(float(f"{weight / longest**power:.3g}") for power, weight in enumerate(weights)),
            stretch=float(weights[1:].sum()),
            error=float(np.sqrt(variance * spread.sum())),
            variation=float(np.sqrt(max(0.0, products[0, 0]) / (views * rows)) / masses[..., 0].mean()),
            explained=float(1 - misfit / (abs(products[0, 0]) + TINY)),
            misfit=float(misfit),
        )

    quadratic = of_degree(2)
    cubic = of_degree(3)
    is_better = cubic.misfit < CUBIC_GAIN * quadratic.misfit and cubic.error < LARGEST_CUBIC_ERROR * (1 + cubic.stretch)
    if is_better and cubic.stretch > 0 and cubic.coefficients[1] > 0:
        return cubic
    return quadratic
