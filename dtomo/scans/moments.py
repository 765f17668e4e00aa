"""The mass of each view, and its centre. They obey simple laws, but only while all of the object is in view.

Values here are line integrals of (view, row, column).
"""

import numpy as np

TINY = 1e-30
SIDE_SHARE = 1 / 48  # of the columns, at each end
HIGHEST_SIDES = 0.04  # of the object's own level
NOISE_ALLOWANCE = 4  # standard deviations


def _sides(values: np.ndarray) -> np.ndarray:
    """The mean at the left and at the right of each view."""
    width = max(1, round(values.shape[2] * SIDE_SHARE))
    return np.stack([values[..., :width].mean(axis=(1, 2)), values[..., -width:].mean(axis=(1, 2))], axis=1)


def air_level(values: np.ndarray) -> np.ndarray:
    """In each view, in a shape to be taken off `values`. It varies only as far as the two sides agree that it does."""
    sides = _sides(values)
    usual = sides.mean()
    left, right = (sides - sides.mean(axis=0)).T
    change = (left + right) / 2
    reliability = max(0.0, left @ right) / (change @ change + TINY)
    return (usual + reliability * change)[:, None, None]


def is_in_view(values: np.ndarray) -> bool:
    """Whether both sides of all views are near zero, beside the object."""
    if len(values) < 2:
        return False
    profiles = values.mean(axis=1)
    level = np.quantile(profiles.max(axis=1), 0.5)
    sides = _sides(values)
    noise = np.median(abs(np.diff(sides, axis=0)))
    return bool(level > 0 and abs(sides).max() < HIGHEST_SIDES * level + min(NOISE_ALLOWANCE * noise, 0.1 * level))


def mass_and_center(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each view, over all its rows. The centre is a column."""
    profiles = (values - air_level(values)).mean(axis=1, dtype=np.float64)
    mass = profiles.sum(axis=1)
    return mass, profiles @ np.arange(values.shape[2]) / np.where(mass == 0, 1, mass)


def harmonics(angles_deg: np.ndarray, highest: int) -> np.ndarray:
    """A constant, cos θ, sin θ, cos 2θ, sin 2θ, …, as (view, function)."""
    theta = np.radians(angles_deg)
    waves = [wave(order * theta) for order in range(1, highest + 1) for wave in (np.cos, np.sin)]
    return np.stack([np.ones_like(theta), *waves], axis=1)


def unexplained(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What the columns of `basis` leave of `values`, by least squares."""
    return values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
