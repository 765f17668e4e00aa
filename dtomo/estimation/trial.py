"""Trials: small solves of a subscan, in the task that asks for them. The driver steps them, as it does any run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Executor, Immediate
from dtomo.driver.control import InnerControl
from dtomo.driver.loop import Snapshot, drive_on
from dtomo.driver.scheme import Scheme
from dtomo.driver.setting_up import Execution, SolveInputs, problem_of, start_of, with_tuning
from dtomo.estimation.subscan import Subscan
from dtomo.geometry import CircularGeometry, Grid
from dtomo.operators.choosing import make_projector
from dtomo.operators.filtering import filtered_backprojection
from dtomo.operators.projector import Projector
from dtomo.solvers.method import LinearSystem

QUICK_SECONDS = 0.01  # a product by Joseph's model that takes less is not worth replacing
WIDEST_GRID = 1.35  # of the source's distance. Under √2, so that the source stays outside the grid's corners.


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial(Subscan):
    """A subscan of a circular scan, with the grid that it is solved on."""

    geometry: CircularGeometry
    grid: Grid
    all_rows: int  # that the whole scan has
    interrupt: Callable[[], None]  # raises once the run that asked for the trial has been given up

    def of_row(self, row: int) -> Self:
        """The trial of one of its rows, which must be a parallel beam's."""
        span = slice(row, row + 1)
        return replace(
            self,
            geometry=self.geometry.take_rows(np.array([row]), 1),
            grid=replace(self.grid, shape=(1, *self.grid.shape[1:])),
            values=self.values[:, span],
            weights=None if self.weights is None else self.weights[:, span],
            rows=self.rows[span],
            level_row=0,
        )

    def projector(self) -> Projector:
        """A, in one block. Its model follows from the shapes, so that the workers do not bear on what is decided."""
        return make_projector(self.geometry, self.grid, self.grid.shape[0], self._quickest_model())

    def _quickest_model(self) -> str:
        if self.geometry.is_cone:
            return "joseph"
        joseph, fourier = (make_projector(self.geometry, self.grid, None, model) for model in ("joseph", "fourier"))
        return "fourier" if joseph.product_seconds > max(fourier.product_seconds, QUICK_SECONDS) else "joseph"

    def execution(self) -> Execution:
        executor = Immediate()
        return Execution(self.projector(), executor, executor.evaluate, None, InnerControl(self.interrupt))

    def inputs(self, shared: SolveInputs) -> SolveInputs:
        """The settings that all trials of a scan share, with this one's own weights and start."""
        weights = () if self.weights is None else (self.weights,)
        return with_tuning(replace(shared, weights=weights), shared.tuning, self.projector())

    def problem_and_start(self, shared: SolveInputs) -> tuple[LinearSystem, Vector | None]:
        execution = self.execution()
        inputs = self.inputs(shared)
        start = start_of(execution, self.values, inputs.x0)
        return problem_of(execution, self.values, inputs), execution.evaluate(start)

    def run(self, scheme: Scheme, since: Snapshot | None = None) -> Snapshot:
        """Drive a scheme to its end: from its start, or on from where another has ended."""
        return drive_on(scheme, Immediate(), InnerControl(self.interrupt), since)

    def fbp(self, window: str = "ramp") -> Vector:
        self.interrupt()
        A = self.projector()
        return Immediate().evaluate(filtered_backprojection(A, Vector.load(A.range, self.values), window))


def within_the_source(geometry: CircularGeometry, side: float) -> int:
    """The `side` of a grid, in voxels of the default size, or as much of it as leaves the source outside."""
    return int(min(side, WIDEST_GRID * geometry.source_to_axis / geometry.pixel_at_axis))


def slices_about(trial: Trial, offsets: Sequence[float], window: str, executor: Executor) -> list[np.ndarray]:
    """The trial's FBP with its axis moved by each of these `offsets`, in columns. All are on one grid."""
    return executor.map(_slices_about, offsets, trial, window, name="fbp")


def _slices_about(offset: float, trial: Trial, window: str) -> np.ndarray:
    moved = replace(trial, geometry=trial.geometry.replace(center=trial.geometry.center + offset))
    return Immediate().to_numpy(moved.fbp(window))
