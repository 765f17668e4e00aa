"""Driving a solver: choose the parameter, take a step, record its numbers, and ask the rules whether to stop."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.blocks.executors import Executor, Immediate
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.control import Control, mean_of, one_number
from dtomo.driver.events import Event
from dtomo.driver.iteration import Run, iterate
from dtomo.driver.pictures import middle_slice, small_picture
from dtomo.driver.scheme import Scheme
from dtomo.rules import History, iterations

NO_PARAMETER = 1.0  # for a solver that has none


@dataclass(frozen=True)
class Snapshot:
    """All that a run has done. A system that has stopped keeps its iterate in `held` while the others go on."""

    state: Any  # the solver's own
    history: History
    reasons: list[str | None]  # why each system has stopped, if it has
    stopped_at: list[int]
    held: Vector | None = None


@dataclass(frozen=True)
class Outcome:
    x: Vector
    history: History
    reasons: list[str]
    stopped_at: list[int]


@dataclass(frozen=True)
class _Step:
    """All that is evaluated in one round trip to the workers."""

    state: Any
    measures: dict[str, Scalar]
    picture: Scalar | None


def drive(
    scheme: Scheme, executor: Executor, checkpoints: Checkpoints | None = None, control: Control | None = None
) -> Outcome:
    control = control or Control()
    run = _Run(scheme, executor, control)
    with np.errstate(all="ignore"):  # a run that overflows is reported as diverged
        run.begin(checkpoints.restore() if checkpoints else None)
        was_stopped = iterate(run, checkpoints, control)
        return run.outcome("stopped" if was_stopped else "max_iterations")


def drive_on(scheme: Scheme, executor: Executor, control: Control, since: Snapshot | None = None) -> Snapshot:
    """Drive a trial, without checkpoints, and keep its last state. Iterations count on from those in `since`."""
    run = _Run(scheme, executor, control)
    if since is not None:
        history = {name: list(values) for name, values in since.history.items()}
        since = Snapshot(since.state, history, reasons=[None], stopped_at=[0])
    with np.errstate(all="ignore"):
        run.begin(since)
        iterate(run, None, control)
    return run.now


def replay(scheme: Scheme, recorded: History, control: Control, earliest: int) -> tuple[History, str | None]:
    """Go through a history that was made elsewhere, as if it were a run's. No rule is asked before `earliest`.

    Returns the history up to the stop and its reason, which is None if the history ends first.
    """
    run = _Replay(scheme, control, recorded, earliest)
    iterate(run, None, control)
    reason = run.now.reasons[0]
    if reason is None and iterations(run.now.history) >= scheme.max_iterations:
        reason = "max_iterations"
    if reason is None and control.stop.is_set() and run.has_a_result():
        reason = "stopped"
    return run.now.history, reason


class _Run(Run[Snapshot]):
    """Holds the only reference to the state, so that a step can let go of the old one before the new one is there."""

    def __init__(self, scheme: Scheme, executor: Executor, control: Control) -> None:
        self.scheme = scheme
        self.executor = executor
        self.control = control
        self.measuring = [rule for rule in scheme.rules if rule.needs_residuals]
        self.systems = scheme.solver.A.domain.systems

    def begin(self, restored: Snapshot | None) -> None:
        # A checkpoint is of no use if the iterate that is asked for lies before it.
        if restored and iterations(restored.history) <= self.scheme.max_iterations:
            self.now = restored
            self.control.iteration = iterations(restored.history)
            return
        count = self.systems or 1
        self.now = Snapshot(state=None, history={}, reasons=[None] * count, stopped_at=[0] * count)
        self.advance()  # the start, which counts as iteration 0

    def goes_on(self) -> bool:
        return self._judge() and iterations(self.now.history) < self.scheme.max_iterations

    def advance(self) -> None:
        began = time.perf_counter()
        scheme = self.scheme
        history = self.now.history
        parameter = None
        if scheme.schedule and history:
            parameter = scheme.schedule(history)

        wait = self.executor.start(self._describe(parameter))
        self.now = replace(self.now, state=None)
        step = wait()

        numbers = self._numbers(step)
        numbers |= {scheme.parameter: parameter, "seconds": time.perf_counter() - began}
        for name, value in numbers.items():
            history.setdefault(name, []).append(value)
        self.now = replace(self.now, state=step.state)
        self.control.iteration = iterations(history)
        if step.picture is not None:
            self.control.show(step.picture.value)

    def event(self) -> Event:
        history = self.now.history
        relaxation = history["relaxation"][-1] if "relaxation" in history else None
        return Event(
            iteration=iterations(history),
            max_iterations=self.control.total,
            seconds=float(history["seconds"][-1]),
            residual_norm=mean_of(history["residual_norm"][-1]),
            noise_norm=self.control.noise_norm,
            relaxation=one_number(relaxation),
        )

    def middle_slice(self) -> np.ndarray | None:
        image = self.scheme.solver.A.as_image(self._iterate())
        return self.executor.evaluate(middle_slice(image, self.control.kept)).value

    def _describe(self, parameter: PerSystem | None) -> _Step:
        solver = self.scheme.solver
        old = self.now.state
        if old is None:
            state = solver.start(self.scheme.x0)
        else:
            state = solver.step(old, NO_PARAMETER if parameter is None else parameter)

        measures = {}
        if self.scheme.watch:
            measures = self.scheme.watch(solver.solution(state))
        for rule in self.measuring:
            previous = None if old is None else solver.residual(old)
            measures |= rule.measure(previous, solver.residual(state))

        picture = None
        if old is not None and self.control.wants_a_picture():  # the start is mostly blank
            picture = small_picture(solver.A.as_image(solver.solution(state)))
        return _Step(state, measures, picture)

    def _numbers(self, step: _Step) -> dict[str, Any]:
        scalars = self.scheme.solver.observe(step.state) | step.measures
        numbers = {name: scalar.value for name, scalar in scalars.items()}
        if not self.systems or not any(self.now.reasons):
            return numbers
        # A system that has stopped is still computed, but its history stands still.
        stopped = np.array([reason is not None for reason in self.now.reasons])
        return {name: np.where(stopped, self.now.history[name][-1], value) for name, value in numbers.items()}

    def _judge(self) -> bool:
        """Ask the rules, hold the systems that they stop, and say whether any goes on."""
        now = self.now
        just_stopped = []
        for rule in self.scheme.rules:
            fired = rule.fires(now.history)
            if fired is False or not np.any(fired):
                continue
            for system in np.flatnonzero(np.broadcast_to(fired, len(now.reasons))):
                if now.reasons[system] is None:
                    now.reasons[system] = rule.reason
                    now.stopped_at[system] = iterations(now.history)
                    just_stopped.append(system)
        any_goes_on = not all(now.reasons)
        if just_stopped and (any_goes_on or now.held is not None):
            held = self._with_current(np.isin(np.arange(len(now.reasons)), just_stopped))
            self.now = replace(now, held=self.executor.evaluate(held))
        return any_goes_on

    def _with_current(self, systems: np.ndarray) -> Vector:
        """The held iterates, with the current one in the place of those `systems`."""
        current = self.scheme.solver.solution(self.now.state)
        if self.now.held is None:
            return current
        return current.where(systems, self.now.held)

    def _iterate(self) -> Vector:
        """Of each system: where it stopped, or else where it is now."""
        return self._with_current(np.array([reason is None for reason in self.now.reasons]))

    def outcome(self, otherwise: str) -> Outcome:
        """`otherwise` is the reason of the systems that no rule has stopped."""
        now = self.now
        last = iterations(now.history)
        return Outcome(
            x=self._iterate(),
            history=now.history,
            reasons=[reason or otherwise for reason in now.reasons],
            stopped_at=[at if reason else last for at, reason in zip(now.stopped_at, now.reasons, strict=True)],
        )


class _Replay(_Run):
    def __init__(self, scheme: Scheme, control: Control, recorded: History, earliest: int) -> None:
        super().__init__(scheme, Immediate(), control)
        self.recorded = recorded
        self.earliest = earliest
        self.now = Snapshot(None, {name: values[:1] for name, values in recorded.items()}, [None], [0])

    def goes_on(self) -> bool:
        done = iterations(self.now.history)
        return done < self.earliest or (super().goes_on() and done < iterations(self.recorded))

    def advance(self) -> None:
        self.control.iteration = iterations(self.now.history) + 1
        for name, values in self.now.history.items():
            values.append(self.recorded[name][self.control.iteration])

    def has_a_result(self) -> bool:
        return iterations(self.now.history) >= max(1, self.earliest)

    def middle_slice(self) -> None:
        return None
