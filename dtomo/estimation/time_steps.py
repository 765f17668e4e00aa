"""Which views make each step of a time series, and which step decides for all."""

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.blocks.space import evenly_spread
from dtomo.errors import DtomoError
from dtomo.estimation.axis_search import rough_axis
from dtomo.estimation.file_subscan import affordable_views, subscan_for_checks
from dtomo.geometry.coverage import is_full_turn
from dtomo.options.beamtime_options import Windows
from dtomo.scans.angles import shortest_sweeps, sweeps_of
from dtomo.scans.scan import Scan

COMPARED_STEPS = 7
COMPARED_VIEWS = 3  # of each, so that one in which the beam is blocked does not count
COMPARED_ROWS = 64
ENOUGH_OF_THE_OBJECT = 0.7  # of the most that any step shows


def steps_of(scan: Scan, series: Windows | str, executor: Executor) -> list[range]:
    """Views that are left out get a notice."""
    views = scan.shape[0]
    if isinstance(series, Windows):
        steps = [range(first, first + series.views) for first in range(0, views - series.views + 1, series.step)]
        if not steps:
            raise DtomoError(f"--series asks for steps of {series.views} views, and {scan.name} has only {views}.")
    else:
        steps = _sweeps(scan, executor)
    if unused := views - len(set().union(*steps)):
        scan.notes.append(f"{unused} of the {views} views belong to no whole time step, and are left out.")
    return steps


def _sweeps(scan: Scan, executor: Executor) -> list[range]:
    geometry = scan.geometry
    if geometry.angles_deg is None:
        raise DtomoError("--series auto goes by the angles, and a VectorGeometry has none. Give a number of views.")
    first_turn = scan.with_views(sweeps_of(geometry.angles_deg)[0])
    if not geometry.is_cone and geometry.circular and is_full_turn(first_turn.geometry):  # its axis may be offset
        subscan = subscan_for_checks(first_turn, affordable_views(first_turn), small_columns=None)
        (axis,) = executor.fetch([lazy(rough_axis, subscan, name="find_axis")])
        geometry = geometry.circular.replace(center=axis)
    sweeps = shortest_sweeps(geometry)
    if len(sweeps) == 1:
        raise DtomoError(
            f"--series auto finds only one sweep over the angles in {scan.name}. "
            "Check --angles, or give the number of views in a step, as in --series N."
        )
    return sweeps


def leading_step(scan: Scan, steps: list[range], executor: Executor) -> int:
    """The one nearest to the middle that shows enough. An object may grow out of nothing, or dissolve."""
    numbers = sorted({len(steps) // 2, *evenly_spread(COMPARED_STEPS, len(steps)).tolist()})
    contrasts = executor.map(_contrast, [steps[number] for number in numbers], scan, name="compare_steps")
    least = ENOUGH_OF_THE_OBJECT * max(contrasts)
    candidates = [number for number, contrast in zip(numbers, contrasts, strict=True) if contrast >= least]
    return min(candidates, key=lambda number: abs(number - len(steps) // 2))


def _contrast(step: range, scan: Scan) -> float:
    rows = scan.shape[1]
    band = slice(max(0, (rows - COMPARED_ROWS) // 2), min(rows, (rows + COMPARED_ROWS) // 2))
    views = [step[(2 * k + 1) * len(step) // (2 * COMPARED_VIEWS)] for k in range(COMPARED_VIEWS)]
    return float(np.median([scan.read(slice(view, view + 1), band).mean(axis=1).std() for view in views]))
