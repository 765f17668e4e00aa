"""The moments of parallel views, which follow the angle in a way that no object can change.

The centre of mass is a sinusoid of the angle, the variance about it one of twice the angle, and the third moment one
of the angle and of three times it (the conditions of Helgason and Ludwig). The last two do not feel a stage's jitter.
"""

from dataclasses import dataclass

import numpy as np

from dtomo.scans.checks.measures import height_of, in_bins, noise_of, rms

COLUMNS = 192
HARMONICS = ((0, 1), (0, 2), (1, 3))  # of each moment
EMPTY_SIDE = 0.02  # of the object's height
# How far real views depart from the conditions, in units of the object's radius: by hardening, scatter and sampling.
TOLERANCE = 0.002


@dataclass(frozen=True)
class Moments:
    values: np.ndarray  # (3, view, band), each in units of its own noise and tolerance

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments | None":
        """None unless some band has all of the object in view."""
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
        return cls(np.array(moments))

    def misfits(self, angles_deg: np.ndarray) -> np.ndarray:
        """For each moment, what these angles leave unexplained."""
        theta = np.radians(angles_deg)
        misfits = []
        for moment, harmonics in zip(self.values, HARMONICS, strict=True):
            basis = np.column_stack([wave(k * theta) for k in harmonics for wave in (np.cos, np.sin)])
            fit = basis @ np.linalg.lstsq(basis, moment, rcond=1e-9)[0]
            misfits.append(rms(moment - fit))
        return np.array(misfits)

    @property
    def variations(self) -> np.ndarray:
        """What there is to explain."""
        return np.sqrt(self.values.var(axis=1).mean(axis=1))
