"""What the values are, when there are no flats to say. The sides of a frame mostly show air, and air tells."""

from dataclasses import dataclass

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Frames

SAMPLED_VALUES = 1 << 22
LARGEST_LINE_INTEGRAL = 30.0  # e⁻³⁰ cannot be measured, so larger values are on a detector's own scale


def sample_of(frames: Frames, at_least: int = 3) -> np.ndarray:
    """Some frames from all over the scan."""
    count, rows, columns = frames.shape
    wanted = min(count, max(at_least, min(SAMPLED_VALUES // (rows * columns), 4096 // rows)))
    if wanted == count:
        return frames.read(slice(None))
    return frames.read(np.linspace(0, count - 1, wanted).round().astype(int))


@dataclass(frozen=True)
class Levels:
    low: float
    high: float
    sides: tuple[float, float]
    air: float  # the level of the more even side

    @classmethod
    def of(cls, sample: np.ndarray) -> "Levels":
        width = max(1, sample.shape[2] // 32)
        strips = [strip[np.isfinite(strip)] for strip in (sample[..., :width], sample[..., -width:], sample)]
        if not all(map(len, strips)):
            return cls(0.0, 0.0, (0.0, 0.0), 0.0)
        low, high = np.percentile(strips[2][:: max(1, len(strips[2]) // SAMPLED_VALUES)], [0.05, 99.95])
        quartiles = [np.percentile(strip, [25, 50, 75]) for strip in strips[:2]]
        evenest = min(quartiles, key=lambda q: q[2] - q[0])
        return cls(float(low), float(high), (float(quartiles[0][1]), float(quartiles[1][1])), float(evenest[1]))

    def place(self, level: float) -> float:
        """From 0 for the lowest values to 1 for the highest."""
        return (level - self.low) / (self.high - self.low)


def guess_signal(levels: Levels, name: str) -> tuple[str, str]:
    """The kind of signal, and the reason."""
    if levels.high == levels.low:
        return "line-integrals", "they are all alike"
    bright = [levels.place(side) > 0.6 for side in levels.sides]
    if any(abs(side) < 0.03 * (levels.high - levels.low) for side in levels.sides) and not (
        any(bright) and levels.high > 0.8 and levels.low >= 0 and levels.air > 0.5
    ):
        return "line-integrals", "the sides are near zero"
    if all(bright) or (any(bright) and levels.place(levels.air) > 0.6):
        air = max(levels.sides)
        if 0.7 < air < 1.3 and levels.low > -0.1:
            return "transmission", "the sides are bright and near one"
        if air > LARGEST_LINE_INTEGRAL or levels.low < -LARGEST_LINE_INTEGRAL:
            return "counts", "the sides are bright"
    elif levels.place(levels.air) < 0.3:
        return "line-integrals", "the sides are dark"
    raise DtomoError(
        f"{name} has no flats, and its values ({levels.low:.4g} to {levels.high:.4g}, "
        f"{levels.air:.4g} at the sides) do "
        "not show what they are. Give --flats, or say --signal counts, "
        "--signal transmission or --signal line-integrals."
    )


def open_beam(levels: Levels) -> float:
    """The counts without an object: those at the sides if air is seen there, and else the highest."""
    return max(levels.sides) if levels.high > levels.low and levels.place(max(levels.sides)) > 0.6 else levels.high


def background(levels: Levels, dtype: np.dtype) -> float:
    """What a detector that is linear in mass, such as a dark-field one, reads in vacuum."""
    has_own_scale = dtype.kind in "iu" or max(abs(levels.low), levels.high) > LARGEST_LINE_INTEGRAL
    return levels.air if has_own_scale and levels.high > levels.low and levels.place(levels.air) < 0.1 else 0.0
