"""What all jobs have in common: where they write, and what they hand back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from dtomo.blocks.workers import Resources
from dtomo.pipeline.planning.plan import Plan
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Destination
from dtomo.store.arrays import StoredArray
from dtomo.store.records import Summary


@dataclass(frozen=True)
class Answer:
    """`arrays` holds the results of a job without an output. Those of any other are in its store."""

    summary: Summary
    arrays: dict[str, np.ndarray | StoredArray] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Work(ABC):
    """A job, complete enough to be pickled and run elsewhere."""

    name: str
    destination: Destination
    temporary: str | None = None  # a folder of staged inputs, which dies with the job
    min_workers: int = 1  # to wait for, since the plan is made for those that are there

    @abstractmethod
    def run(self, session: Session) -> Answer: ...

    @abstractmethod
    def plan(self, resources: Resources) -> Plan: ...

    def require_to_fit(self, resources: Resources) -> None:
        """Raise if the job cannot fit."""
        self.plan(resources)

    @property
    def inputs(self) -> list[str]:
        """Files that the workers will read."""
        return [self.temporary] if self.temporary else []

    def admitted(self, session: Session) -> Plan:
        """The plan, once the workers are known to see the inputs and the job's turn has come."""
        plan = session.planned(self.plan)
        session.require_visible(self.inputs)
        session.reserve(self.share_of(plan))
        return plan

    def share_of(self, plan: Plan) -> float:
        """Of the memory that jobs may hold."""
        return plan.share
