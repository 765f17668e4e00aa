"""The polynomial that undoes beam hardening, from the views' consistency.

Every parallel view has the same mass. A hardened beam takes most from long paths, so a view along the object's
length is lighter than one across it. The right polynomial makes them equal again. A round object tells nothing.
"""

from typing import NamedTuple

import numpy as np

from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.geometry.coverage import FULL_TURN_DEG, arc
from dtomo.scans.moments import air_level, harmonics, is_in_view, unexplained

FEWEST_VIEWS = 12
LEAST_ARC = 60  # degrees of parallel views
HIGHEST_HARMONIC = 8
CUBIC_GAIN = 0.3  # a cubic term is kept if it leaves less than this share of the misfit
LARGEST_CUBIC_ERROR = 0.03  # and if it moves the longest path by a known amount, to this share
CERTAINTY = 32  # four standard deviations of a sum of squares of noise, squared
TINY = 1e-300


class Hardening(NamedTuple):
    coefficients: tuple[float, ...]  # of p, p², …
    stretch: float  # the share by which the longest path grows
    error: float  # the standard error of that
    variation: float  # of the views' masses as they are, as a share of their mean
    explained: float  # the share of its square that goes
    misfit: float


UNDETERMINED = Hardening((1.0,), stretch=0.0, error=np.inf, variation=0.0, explained=0.0, misfit=np.inf)


def find_hardening(sinograms: np.ndarray, geometry: CircularGeometry, axis: float) -> Hardening | None:
    """None if the views cannot be weighed. The sinograms of (view, row, column) may be binned, and `axis` counts
    their columns. Those of a cone must lie in its central plane."""
    if len(sinograms) < FEWEST_VIEWS or not is_in_view(sinograms):
        return None
    paths = sinograms - air_level(sinograms)
    longest = float(np.quantile(paths.max(axis=(1, 2)), 0.95))
    powers = np.stack([(paths / longest) ** power for power in (1, 2, 3)], axis=-1)
    if not isinstance(geometry, ConeBeam):
        return _fitted(powers.sum(axis=2, dtype=np.float64), geometry.angles_deg, longest)
    # The direction of rotation may not be known yet.
    fits = [_fitted(*_parallel_masses(powers, geometry, axis, direction), longest) for direction in (1, -1)]
    return min(filter(None, fits), key=lambda fit: fit.misfit, default=None)


def _parallel_masses(powers: np.ndarray, cone: ConeBeam, axis: float, direction: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of the parallel views that a fan's rays can be sorted into, and their angles."""
    columns = powers.shape[2]
    bin_size = cone.pixel_size * (cone.detector_shape[1] // columns)
    fan_angles = np.arctan((np.arange(columns) - axis) * bin_size / cone.source_to_detector)
    begin, span, _ = arc(cone.angles_deg)
    order = np.argsort((cone.angles_deg - begin) % 360)
    measured = (cone.angles_deg[order] - begin) % 360
    if span >= FULL_TURN_DEG:
        wanted = measured
        measured = np.concatenate([measured - 360, measured, measured + 360])
        order = np.tile(order, 3)
    else:
        half_fan = np.degrees(abs(fan_angles).max())
        wanted = measured[(measured >= measured[0] + half_fan) & (measured <= measured[-1] - half_fan)]

    masses = np.zeros((len(wanted), powers.shape[1], powers.shape[3]))
    for column, fan_angle in enumerate(fan_angles):
        place = np.interp(wanted + direction * np.degrees(fan_angle), measured, np.arange(len(measured)))
        before = powers[order[np.floor(place).astype(int)], :, column]
        after = powers[order[np.ceil(place).astype(int)], :, column]
        width = np.cos(fan_angle) ** 3  # of the column's rays, where they pass the axis
        masses += width * (before + (place % 1)[:, None, None] * (after - before))
    return masses, wanted


def _fitted(masses: np.ndarray, angles_deg: np.ndarray, longest: float) -> Hardening | None:
    """`masses` is of (view, row, power), for paths in units of the `longest`."""
    views, rows, _ = masses.shape
    if views < FEWEST_VIEWS or np.ptp(angles_deg) < LEAST_ARC:
        return None
    # Noise is common to all powers, and would pull the fit. It is rough, and the masses change smoothly.
    basis = harmonics(2 * angles_deg, min(HIGHEST_HARMONIC, views // 6))
    functions = np.linalg.matrix_rank(basis)
    changes = (masses - masses.mean(axis=0)).reshape(views, -1)
    rough = unexplained(changes, basis).reshape(-1, 3)
    smooth = changes.reshape(-1, 3) - rough
    noise = rough.T @ rough / (rows * (views - functions))  # the covariance of the three powers
    freedom = rows * (functions - 1)
    products = smooth.T @ smooth - freedom * noise

    def of_degree(degree: int) -> Hardening:
        higher = products[1:degree, 1:degree]
        if np.linalg.eigvalsh(higher - np.sqrt(CERTAINTY * freedom) * noise[1:degree, 1:degree]).min() <= TINY:
            return UNDETERMINED
        inverse = np.linalg.inv(higher)
        weights = np.append(1, -inverse @ products[1:degree, 0])
        misfit = max(0.0, weights @ products[:degree, :degree] @ weights)
        # What is left beyond noise is a fault of the model, which all rows may share.
        variance = weights @ noise[:degree, :degree] @ weights + misfit / (functions - 1)
        spread = inverse @ (higher + freedom * noise[1:degree, 1:degree]) @ inverse
        return Hardening(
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
