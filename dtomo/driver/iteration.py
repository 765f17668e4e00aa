"""The one loop, which solvers and samplers alike go through: save, heed requests, advance, and tell the listeners."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.control import Control, Paused
from dtomo.driver.events import Event

Now = TypeVar("Now")


class Run(ABC, Generic[Now]):
    """Work that goes step by step. `now` holds all that it has done, and is what a checkpoint saves."""

    now: Now
    has_short_steps = True  # so a pause waits for the end of the step, where there is a checkpoint
    saves_every_step = False

    @abstractmethod
    def goes_on(self) -> bool: ...

    @abstractmethod
    def advance(self) -> None: ...

    @abstractmethod
    def event(self) -> Event:
        """The event of the step that has just ended."""

    def middle_slice(self) -> np.ndarray | None:
        """That of the current iterate, if there is one."""
        return None

    def has_a_result(self) -> bool:
        """Whether there is a result yet. Until there is, a request to stop must wait."""
        return True


def iterate(run: Run[Now], checkpoints: Checkpoints | None, control: Control) -> bool:
    """Advance `run` to its end, and say whether a request to stop came first."""
    control.delays_a_pause = run.has_short_steps
    try:
        while run.goes_on():
            if checkpoints:
                run.now = checkpoints.keep(run.now, force=control.pause.is_set() or run.saves_every_step)
            if control.stop.is_set() and run.has_a_result():
                return True
            if control.pause.is_set() and not control.stop.is_set():
                raise Paused
            control.check()
            run.advance()
            control.publish(run.event(), run.middle_slice)
        if checkpoints:  # the final write may lose a worker too
            run.now = checkpoints.keep(run.now)
        return False
    finally:
        control.delays_a_pause = False
