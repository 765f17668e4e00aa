"""Beam hardening. A thick path absorbs less than its length says, since only the harder photons get far."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dtomo.scans.corrections.correction import Block, Correction

SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Hardening(Correction):
    """Replaces each line integral p by c₁ p + c₂ p² + …"""

    coefficients: tuple[float, ...]

    fingerprint_if_absent = {"beam_hardening": None}

    def apply(self, block: Block) -> None:
        for frame in block.values:
            factor = np.full_like(frame, self.coefficients[-1])
            for coefficient in reversed(self.coefficients[:-1]):
                factor *= frame
                factor += coefficient
            frame *= factor

    def fingerprint(self) -> Mapping[str, object]:
        return {"beam_hardening": self.coefficients}

    def __str__(self) -> str:
        """The polynomial for people, such as p + 0.12 p² − 0.01 p³."""
        first, *others = self.coefficients
        text = "p" if first == 1 else f"{first:g} p"
        for power, coefficient in enumerate(others, start=2):
            text += f" + {coefficient:g} p{str(power).translate(SUPERSCRIPTS)}"
        return text.replace("+ -", "− ")
