"""The moments of parallel views, which follow the angle in a way that no object can change.

The centre of mass is a sinusoid of the angle, the variance about it one of twice the angle, and the third moment one
of the angle and of three times it (the conditions of Helgason and Ludwig). The last two do not feel a stage's jitter.
The finer ones that follow, with Chebyshev's polynomials for powers, feel the small parts of an object that is round.
"""

from dataclasses import dataclass

import numpy as np

from dtomo.estimation.statistics import height_of, in_bins, noise_of, rms

COLUMNS = 192
HIGHEST_ORDER = 7
VIEWS_AN_ORDER = 4
EMPTY_SIDE = 0.02  # of the object's height
# How far real views depart from the conditions, in units of the object's radius: by hardening, scatter and sampling.
TOLERANCE = 0.002


@dataclass(frozen=True)
class ViewMoments:
    values: np.ndarray  # (3, view, band), each in units of its own noise and tolerance
    fine: np.ndarray  # likewise, of the orders from two on

    @classmethod
    def of(cls, values: np.ndarray) -> "ViewMoments | None":
        """The moments of these views, or None unless some band has all of the object in view."""
        values = in_bins(values, COLUMNS)
        noise = noise_of(values)
        views, _, columns = values.shape
        sides = values[..., [0, -1]]
        at_the_sides = np.sqrt(np.mean(sides**2, axis=0)).max(axis=1)
        mass = values.sum(axis=2)
        is_whole = at_the_sides < np.hypot(EMPTY_SIDE * height_of(values), 1.5 * noise)
        is_whole &= mass.min(axis=0) > max(10 * noise * np.sqrt(columns), 0.2 * mass.mean(axis=0).max())
        is_whole &= mass.std(axis=0) < 0.1 * mass.mean(axis=0)
        if not is_whole.any() or views < 10:
            return None

        shares = values[:, is_whole] / mass[:, is_whole, None]
        place = np.arange(columns)
        centre = shares @ place
        away = place - centre[..., None]
        radius = np.sqrt(max(1.0, np.sum(shares * away**2, axis=2).mean()))
        away /= radius
        relative_noise = noise / mass[:, is_whole].mean(axis=0)
        moments = []
        for power in (1, 2, 3):
            powers = away**power
            moment = np.sum(shares * powers, axis=2)
            if power == 1:
                moment = centre / radius
            own_noise = relative_noise * np.sqrt(np.sum(powers**2, axis=2).mean(axis=0))
            moments.append(moment / np.hypot(own_noise, power * TOLERANCE))
        return cls(np.array(moments), _fine_moments(shares, away, relative_noise))

    def misfits(self, angles_deg: np.ndarray) -> np.ndarray:
        """For each moment, what these angles leave unexplained."""
        centre, *others = self.values
        return np.array([_misfit(centre, angles_deg, range(2)), *_shape_misfits(others, angles_deg)])

    def fine_misfit(self, angles_deg: np.ndarray) -> float:
        return rms(np.array(_shape_misfits(list(self.fine), angles_deg)))

    @property
    def variations(self) -> np.ndarray:
        """What there is to explain."""
        return np.sqrt(self.values.var(axis=1).mean(axis=1))

    @property
    def fine_variation(self) -> float:
        return float(np.sqrt(self.fine.var(axis=1).mean()))


def _fine_moments(shares: np.ndarray, away: np.ndarray, relative_noise: np.ndarray) -> np.ndarray:
    from scipy.special import eval_chebyu

    is_object = shares > np.maximum(0.03 * shares.max(), 5 * relative_noise[:, None])
    place = away / (1.05 * abs(away[is_object]).max(initial=1.0))
    moments = []
    for order in range(2, min(HIGHEST_ORDER, len(shares) // VIEWS_AN_ORDER) + 1):
        weights = np.where(abs(place) < 1.05, eval_chebyu(order, place), 0)
        own_noise = relative_noise * np.sqrt(np.sum(weights**2, axis=2).mean(axis=0))
        moments.append(np.sum(shares * weights, axis=2) / np.hypot(own_noise, order * TOLERANCE / 2))
    return np.array(moments)


def _shape_misfits(moments: list[np.ndarray], angles_deg: np.ndarray) -> list[float]:
    """The misfits of the orders from two on. Each has every second harmonic, up to its order."""
    return [_misfit(moment, angles_deg, range(order, -1, -2)) for order, moment in enumerate(moments, 2)]


def _misfit(moment: np.ndarray, angles_deg: np.ndarray, harmonics: range) -> float:
    theta = np.radians(angles_deg)
    basis = np.column_stack([wave(k * theta) for k in harmonics for wave in (np.cos, np.sin)])
    fit = basis @ np.linalg.lstsq(basis, moment, rcond=1e-9)[0]
    return rms(moment - fit)
