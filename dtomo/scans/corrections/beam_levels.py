"""Evening out a beam whose brightness changes from view to view, and what a file states of that brightness."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtomo.scans.corrections.correction import Block, Correction
from dtomo.scans.raw import RawScan


@dataclass(frozen=True, eq=False)
class BeamLevels(Correction):
    levels: np.ndarray  # what air reads in each view, as a line integral

    def apply(self, block: Block) -> None:
        block.values -= self.levels[block.views, None, None]

    def of_views(self, views: slice) -> Self:
        return replace(self, levels=self.levels[views])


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
