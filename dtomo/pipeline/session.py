"""What a job needs of the place where it runs: the calling process, or a cluster's scheduler."""

from collections.abc import Sequence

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
