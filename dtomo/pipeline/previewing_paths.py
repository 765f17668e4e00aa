"""The preview of a helix or of laminography. No few rows of those make a slice, so a binned copy is solved whole."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from operator import call

import numpy as np

from dtomo.blocks.executors import Immediate
from dtomo.driver.control import InnerControl
from dtomo.driver.loading import Weights
from dtomo.driver.setting_up import Execution, SolveInputs
from dtomo.errors import DtomoError
from dtomo.geometry.adjusting import adjusted, axis_column_of
from dtomo.geometry.paths import middle_stretch
from dtomo.pipeline.preparation import Prepared, VolumeChoice, prepare, suited_to
from dtomo.pipeline.previewing import Panel
from dtomo.pipeline.session import Session
from dtomo.pipeline.solving.linear_system import solve_system
from dtomo.pipeline.workspace import Destination, Workspace
from dtomo.scans.scan import Scan
from dtomo.solvers.compatibility import checked_for_method

COLUMNS = 64  # the cost grows with their fourth power
VIEWS = 128
MOST_ITERATIONS = {"cgls": 15, "tv": 40}


@dataclass(frozen=True)
class BinnedCopy:
    scan: Scan
    prepared: Prepared
    values: np.ndarray
    weights: tuple[Weights, ...]

    @property
    def center(self) -> float:
        """The column of the file that the axis falls in."""
        return round(self.scan.file_column(axis_column_of(self.prepared.geometry)), 2)

    def by_method(self, session: Session) -> dict[str, Panel]:
        solves = [partial(self._solved, method, 0.0, session) for method in MOST_ITERATIONS]
        return dict(zip(MOST_ITERATIONS, session.executor.map(call, solves, name="preview"), strict=True))

    def by_center(self, steps: tuple[float, ...], session: Session) -> dict[float, Panel]:
        """The default method about several axes. The `steps` are in the copy's pixels, and the keys in the file's."""
        solves = [partial(self._solved, "cgls", step, session) for step in steps]
        columns = [round(self.center + step * self.scan.binning[1], 2) for step in steps]
        return dict(zip(columns, session.executor.map(call, solves, name="preview"), strict=True))

    def _solved(self, method: str, axis_step: float, session: Session) -> Panel:
        layout = self.prepared.layout
        A = VolumeChoice().operator(adjusted(self.prepared.geometry, {"center": axis_step}), layout)
        options = checked_for_method({"method": method, "max_iterations": MOST_ITERATIONS[method]})
        inputs = SolveInputs(options=options, weights=self.weights)
        here = Immediate()
        execution = Execution(A, here, here.evaluate, None, InnerControl(session.control.check))
        x, summary = solve_system(execution, self.values, suited_to(self.prepared, inputs))
        volume = here.to_numpy(x)[layout.region]
        return Panel(volume[_busiest_slice(volume)].copy(), inputs, summary["iterations"])


def _busiest_slice(volume: np.ndarray) -> int:
    """Of the middle half, which is seen best. A plate need not lie at its very middle."""
    first = len(volume) // 4
    return first + int(np.argmax(volume[first : len(volume) - first].var(axis=(1, 2))))


def binned_copy(scan: Scan, pads: bool, weights: tuple[Weights, ...], scratch: str, session: Session) -> BinnedCopy:
    if not all(isinstance(own, str) for own in weights):
        raise DtomoError("The preview of a helix or of laminography is binned, so its only weights are 'counts'.")
    views = middle_stretch(scan.geometry)
    _, rows, columns = scan.shape
    factor = min(ceil(max(rows, columns) / COLUMNS), rows, columns)
    copy = replace(
        scan.with_views(views[:: ceil(len(views) / VIEWS)]).with_rows(slice(0, rows - rows % factor)),
        columns=scan.columns[: (columns - columns % factor) * scan.binning[1]],
        binning=(factor * scan.binning[0], factor * scan.binning[1]),
    )
    workspace = Workspace(Destination(scratch=scratch, output=scratch), "volume", session.control)
    prepared = prepare(copy, VolumeChoice(pads=pads, follows_a_path=True), workspace, session)
    session.control.notice(f"No few rows of this scan make a slice, so its preview is binned by {copy.binning[1]}.")
    return BinnedCopy(copy, prepared, prepared.sinogram[tuple(slice(0, length) for length in copy.shape)], weights)
