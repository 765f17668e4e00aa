"""How bright the beam was in each view, as far as a file states it."""

from dataclasses import dataclass

import numpy as np

from dtomo.scans.raw import RawScan


@dataclass(frozen=True, eq=False)
class StatedBeam:
    ratios: np.ndarray  # the light in each view, over that in the flats
    source: str  # for people


def stated_beam(raw: RawScan) -> list[StatedBeam]:
    """Each reading of what the file states. A monitor may count over the exposure, or give a rate."""
    readings = []
    if raw.exposures is not None:
        exposures = raw.exposures / (raw.flat_exposure or np.median(raw.exposures))
        readings.append(StatedBeam(exposures, "exposure times"))
    if raw.monitor is not None:
        monitor = raw.monitor / (raw.flat_monitor or np.median(raw.monitor))
        readings.append(StatedBeam(monitor, "monitor's readings"))
    if raw.exposures is not None and raw.monitor is not None:
        readings.append(StatedBeam(exposures * monitor, "exposure times and monitor's readings"))
    return [reading for reading in readings if len(reading.ratios) == raw.frames.shape[0]]
