"""What a job needs of the place where it runs: the calling process, or a cluster's scheduler."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from dtomo.blocks.executors import Executor, Threads
from dtomo.blocks.workers import Demand, Resources
from dtomo.driver.control import Control
from dtomo.errors import byte_size
from dtomo.pipeline.planning.plan import Plan
from dtomo.pipeline.planning.planner import on_the_best_workers


class Session:
    """Threads in this process. The service has a session of its own for a cluster."""

    def __init__(self, control: Control, executor: Executor | None = None) -> None:
        self.control = control
        self.executor = executor or Threads(interrupt=control.check)

    def resources(self) -> Resources:
        return self.executor.resources()

    def planned(self, plan_for: Callable[[Resources], Plan]) -> Plan:
        """The best plan for the workers that are there. From now on, tasks go only to workers that can run them."""
        self.executor = replace(self.executor, demand=Demand())
        resources = self.resources()
        plan = on_the_best_workers(plan_for, resources)
        for worker in resources.members:
            if worker not in plan.resources.members:
                memory = byte_size(worker.memory)
                self.control.notice(f"The worker at {worker.address} is left out: with {memory} it would not help.")
        self.executor = replace(self.executor, demand=plan.demand_around)
        return plan

    def drawn(self, draw: Callable[[str], bytes], arrays: str) -> bytes:
        """The PNG that `draw` makes of the stored `arrays`."""
        return self.executor.call(draw, arrays, name="preview")

    def require_visible(self, locations: Sequence[str]) -> None:
        """Raise unless every worker sees these files."""

    def reserve(self, share: float) -> None:
        """Take this share of the memory. On a cluster it raises if other jobs hold it, and the job is started later."""
