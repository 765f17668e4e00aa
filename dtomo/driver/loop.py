"""The loop itself."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.executors import Executor
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.control import Control, Paused
from dtomo.driver.pictures import middle_slice
from dtomo.rules import History, iterations
from dtomo.rules.stopping import Rule
from dtomo.solvers.solver import Solver


@dataclass(frozen=True)
class Course:
    """What to run. `choose` gives the solver its parameter, which the history records under `parameter`."""

    solver: Solver
    rules: Sequence[Rule]
    max_iterations: int
    x0: Vector | None = None
    choose: Callable[[History], Any] | None = None
    parameter: str = "relaxation"
    watch: Callable[[Vector], dict[str, Scalar]] | None = None  # more numbers to record of each iterate


@dataclass(frozen=True)
class Snapshot:
    """All that a run has done. A system that has stopped keeps its iterate in `held` while the others go on."""

    state: Any
    history: History
    reasons: list[str | None]
    stopped_at: list[int]
    held: Vector | None = None


@dataclass(frozen=True)
class Outcome:
    x: Vector
    history: History
    reasons: list[str]
    stopped_at: list[int]


def drive(
    course: Course, executor: Executor, checkpoints: Checkpoints | None = None, control: Control | None = None
) -> Outcome:
    control = control or Control()
    run = _Run(course, executor, control)
    with np.errstate(all="ignore"):  # a run that overflows is reported as diverged
        run.begin(checkpoints.restore() if checkpoints else None)
        control.iterating = True
        try:
            while run.judge() and iterations(run.now.history) < course.max_iterations:
                if checkpoints:
                    run.now = checkpoints.keep(run.now, force=control.pause.is_set())
                if control.stop.is_set():
                    return run.outcome("stopped")
                if control.pause.is_set():
                    raise Paused
                control.check()
                run.advance()
            if checkpoints:  # the final write may lose a worker too
                run.now = checkpoints.keep(run.now)
        finally:
            control.iterating = False
        return run.outcome("max_iterations")


class _Run:
    """Holds the only reference to the state, so that a step can let go of the old one before the new one is there."""

    now: Snapshot

    def __init__(self, course: Course, executor: Executor, control: Control) -> None:
        self.course, self.executor, self.control = course, executor, control
        self.measuring = [rule for rule in course.rules if rule.needs_residuals]
        self.systems = course.solver.A.domain.systems

    def begin(self, restored: Snapshot | None) -> None:
        count = self.systems or 1
        if restored and iterations(restored.history) > self.course.max_iterations:
            restored = None  # the iterate that is asked for lies before the checkpoint
        self.now = restored or Snapshot(None, {}, [None] * count, [0] * count)
        if restored is None:
            self.advance()
        self.control.history, self.control.iteration = self.now.history, iterations(self.now.history)

    def advance(self) -> None:
        began, course, history = time.perf_counter(), self.course, self.now.history
        parameter = course.choose(history) if course.choose and history else None
        wait = self.executor.start(self._describe(parameter))
        self.now = replace(self.now, state=None)
        state, measures, picture = wait()
        numbers = {name: scalar.value for name, scalar in (course.solver.observe(state) | measures).items()}
        if self.systems and any(self.now.reasons):
            stopped = np.array([reason is not None for reason in self.now.reasons])
            numbers = {name: np.where(stopped, history[name][-1], value) for name, value in numbers.items()}
        numbers |= {course.parameter: parameter, "seconds": time.perf_counter() - began}
        for name, value in numbers.items():
            history.setdefault(name, []).append(value)
        self.now = replace(self.now, state=state)
        self.control.history, self.control.iteration = history, iterations(history)
        if picture is not None:
            self.control.picture = picture.value

    def _describe(self, parameter: Any) -> tuple[Any, ...]:
        solver, old = self.course.solver, self.now.state
        state = solver.start(self.course.x0) if old is None else solver.step(old, parameter)
        measures = self.course.watch(solver.solution(state)) if self.course.watch else {}
        for rule in self.measuring:
            measures |= rule.measure(None if old is None else solver.residual(old), solver.residual(state))
        picture = None
        if self.control.watched.is_set():
            self.control.watched.clear()
            picture = middle_slice(solver.A.as_image(solver.solution(state)))
        return state, measures, picture

    def judge(self) -> bool:
        """Ask the rules, hold the systems that they stop, and say whether any goes on."""
        now, fresh = self.now, []
        for rule in self.course.rules:
            fired = rule.fires(now.history)
            if fired is not False and np.any(fired):
                for system in np.flatnonzero(np.broadcast_to(fired, len(now.reasons))):
                    if now.reasons[system] is None:
                        now.reasons[system], now.stopped_at[system] = rule.reason, iterations(now.history)
                        fresh.append(system)
        going = not all(now.reasons)
        if fresh and (going or now.held is not None):
            held = self._with_current(np.isin(np.arange(len(now.reasons)), fresh))
            self.now = replace(now, held=self.executor.evaluate(held))
        return going

    def _with_current(self, systems: np.ndarray) -> Vector:
        current = self.course.solver.solution(self.now.state)
        return current if self.now.held is None else current.where(systems, self.now.held)

    def outcome(self, otherwise: str) -> Outcome:
        now, last = self.now, iterations(self.now.history)
        x = self._with_current(np.array([reason is None for reason in now.reasons]))
        stopped_at = [at if reason else last for at, reason in zip(now.stopped_at, now.reasons, strict=True)]
        return Outcome(x, now.history, [reason or otherwise for reason in now.reasons], stopped_at)
