"""The level that a residual should reach, and the usual meaning of stop="auto"."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.errors import DtomoError
from dtomo.rules.noise import Noise
from dtomo.rules.stopping import Discrepancy, Plateau, Rule

UNFITTED_NOISE = 0.95  # the share of the noise's norm that a good iterate leaves in its residual
# What a doubling of the work must gain to go on. A noise level that the user vouches for deserves more patience.
LEAST_GAIN = 0.15
LEAST_GAIN_TOWARDS_A_GIVEN_LEVEL = 0.03
WORTH_A_NOTICE = 1.2  # times the plain level


@dataclass(frozen=True)
class NoiseLevel:
    """Where the residual should end. In both methods `purpose` names what fails if the noise is not known."""

    noise: Noise
    tau: float

    def plain(self, purpose: str) -> PerSystem:
        """τ δ, as the discrepancy principle has it."""
        return self.tau * self._norm(purpose)

    def with_fine_detail(self, purpose: str) -> PerSystem:
        """The noise level, or more if the data hold detail that no image on this grid can fit."""
        if self.noise.unresolved is None:
            return self.plain(purpose)
        unfitted = np.hypot(UNFITTED_NOISE * self._norm(purpose), self.noise.unresolved)
        return np.maximum(self.plain(purpose), unfitted)

    def _norm(self, purpose: str) -> PerSystem:
        if self.noise.norm is None:
            raise DtomoError(
                f"{purpose} needs the noise level, which cannot be read off these data. "
                "Give noise_norm, or give the matrix its rays_per_view."
            )
        return self.noise.norm


@dataclass(frozen=True)
class AutomaticStop:
    """The rules behind stop="auto", and what the user should know about them."""

    rules: Sequence[Rule] = ()
    notices: Sequence[str] = ()


def at_the_noise_level(level: NoiseLevel, data_norm: PerSystem, pace: int, fewest_steps: int) -> AutomaticStop:
    """Stop when the residual reaches the noise, or when it has levelled off above that. `Plateau` explains `pace`."""
    noise = level.noise
    if noise.norm is None:
        notice = (
            "There is no noise level to stop at, so the run goes on to convergence. Give noise_norm to stop earlier."
        )
        return AutomaticStop(notices=[notice])

    target = level.with_fine_detail("stop='auto'")
    notices = []
    if not noise.is_given and not noise.is_checked and noise.unresolved is None:
        notices.append(
            "The noise level is read off b, where a coarse sinogram's detail passes for noise. "
            "Give noise_norm if you know it."
        )
    if np.ndim(target) == 0 and target > WORTH_A_NOTICE * level.tau * noise.norm:
        notices.append(
            f"Detail too fine for the grid adds to the noise, {noise.norm:.4g}, "
            f"so the run may stop at a residual of {target:.4g}."
        )

    if noise.is_given:
        plateau = Plateau(pace, LEAST_GAIN_TOWARDS_A_GIVEN_LEVEL, noise.norm, ceiling=data_norm / 2)
    else:
        plateau = Plateau(pace, LEAST_GAIN, noise.norm)
    return AutomaticStop([Discrepancy(target, fewest_steps=fewest_steps), plateau], notices)
