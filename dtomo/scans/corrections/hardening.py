"""Beam hardening. A thick path absorbs less than its length says, since only the harder photons get far."""

import numpy as np

SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def linearise(line_integrals: np.ndarray, coefficients: tuple[float, ...]) -> None:
    """Replace, in place, each p by c₁ p + c₂ p² + …"""
    for frame in line_integrals:
        factor = np.full_like(frame, coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            factor *= frame
            factor += coefficient
        frame *= factor


def written_out(coefficients: tuple[float, ...]) -> str:
    """Such as p + 0.12 p² − 0.01 p³."""
    text = "p"
    if coefficients[0] != 1:
        text = f"{coefficients[0]:g} p"
    for power, coefficient in enumerate(coefficients[1:], start=2):
        text += f" + {coefficient:g} p{str(power).translate(SUPERSCRIPTS)}"
    return text.replace("+ -", "− ")
