"""What a job needs of the place where it runs: the calling process, or a cluster's scheduler."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dtomo.blocks.executors import Executor, Resources, Threads
from dtomo.driver.control import Control


class Session:
    """Threads in this process. The service has a session of its own for a cluster."""

    def __init__(self, control: Control, executor: Executor | None = None) -> None:
        self.control = control
        self.executor = executor or Threads(interrupt=control.check)

    def resources(self) -> Resources:
        return self.executor.resources()

    def require_visible(self, locations: Sequence[str]) -> None:
        """Raise unless every worker sees these files."""

    def reserve(self, share: float) -> None:
        """Wait until this share of the memory is free of other jobs."""


@dataclass(frozen=True, kw_only=True)
class Work(ABC):
    """A job, complete enough to be pickled and run elsewhere. `temporary` holds staged inputs, and dies with it."""

    name: str
    output: str | None = None
    scratch: str
    overwrite: bool = False
    resume: bool = False
    temporary: str | None = None
    min_workers: int = 1  # to wait for, since the plan is made for those that are there

    @abstractmethod
    def run(self, session: Session) -> dict[str, Any]:
        """Do it, and return the summary."""

    @abstractmethod
    def plan(self, resources: Resources) -> Any: ...

    @property
    def inputs(self) -> list[str]:
        """Files that the workers will read."""
        return [self.temporary] if self.temporary else []
