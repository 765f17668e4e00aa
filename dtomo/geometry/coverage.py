"""Which directions a circular scan covers, and how often it measures each line."""

from typing import Any

import numpy as np

from dtomo.geometry.circular import CircularGeometry, ConeBeam


def arc(angles_deg: np.ndarray, period: float = 360.0) -> tuple[float, float, float]:
    """Where the covered arc begins, how long it is, and the usual step.

    It leaves out the widest gap, if that is one.
    """
    folded = np.unique(np.round(angles_deg % period, 6) % period)
    if len(folded) < 2:
        return float(folded[0]), 0.0, 0.0
    gaps = np.diff(folded, append=folded[0] + period)
    widest = int(np.argmax(gaps))
    others = np.delete(gaps, widest)
    step = float((others**2).sum() / others.sum())  # not the median, which a second turn's near-repeats would take
    if gaps[widest] <= max(3.5 * step, 1.5 * others.max()):
        return float(folded[0]), period, step
    return float(folded[(widest + 1) % len(folded)] - step / 2), float(period - gaps[widest] + step), step


def is_full_turn(geometry: Any) -> bool:
    return isinstance(geometry, CircularGeometry) and arc(geometry.angles_deg)[1] >= 350


def is_offset_axis(geometry: Any) -> bool:
    """A full turn with the axis in an outer third of the detector, which doubles the width that is seen."""
    columns = geometry.detector_shape[1]
    return is_full_turn(geometry) and abs(np.mean(geometry.center) - (columns - 1) / 2) > columns / 6


def _shares(angles_deg: np.ndarray, period: float) -> np.ndarray:
    """The angle, in radians, that each view stands for. Repeated views split theirs."""
    _, span, step = arc(angles_deg, period)
    folded, inverse, repeats = np.unique(
        np.round(angles_deg % period, 6) % period, return_inverse=True, return_counts=True
    )
    gaps = np.diff(folded, append=folded[0] + period)
    if span < period and step:
        gaps[np.argmax(gaps)] = step
    return np.radians((gaps + np.roll(gaps, 1)) / 2 / repeats)[inverse]


def _rise(distance: Any, width: Any) -> Any:
    return np.sin(np.pi / 2 * np.clip(distance / width, 0, 1)) ** 2


def ray_weights(geometry: CircularGeometry) -> np.ndarray:
    """For each (view, column), its share of the integral over directions. The rays along one line sum to one.

    A line is met again by the mirrored column, half a turn on. Each of the two gets a trust that fades smoothly
    towards the ends of the arc and of the detector, and its share of both: Parker's and Wang's weights in one.
    """
    angles, columns = geometry.angles_deg, geometry.detector_shape[1]
    begin, span, _ = arc(angles)
    if not geometry.is_cone and span < 350:
        return np.repeat(_shares(angles, 180.0)[:, None], columns, axis=1)
    center = float(np.mean(geometry.center))
    offsets = np.arange(columns) - center
    fan = np.zeros(columns)
    if isinstance(geometry, ConeBeam):
        fan = np.degrees(np.arctan(offsets * geometry.pixel_size / geometry.source_to_detector))
    fade = max(1.0, min(center, columns - 1 - center) * (1 if is_offset_axis(geometry) else 0.1))

    def trust(angle: np.ndarray, offset: np.ndarray) -> Any:
        on_detector = _rise(np.minimum(center + offset + 0.5, columns - 0.5 - center - offset), fade)
        along = (angle - begin) % 360
        return on_detector * (1 if span == 360 else _rise(np.minimum(along, span - along), max(span - 180, 10) / 2))

    own, other = trust(angles[:, None], offsets), trust(angles[:, None] + 180 - 2 * fan, -offsets)
    return _shares(angles, 360.0)[:, None] * (own + 1e-12) / (own + other + 1e-12)
