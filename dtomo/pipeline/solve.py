"""The job behind `dtomo.solve`."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

from dtomo.blocks.executors import Resources, Threads
from dtomo.operators import Operator
from dtomo.pipeline.options import SolveOptions
from dtomo.pipeline.plan import Plan, make_plan, needs_of
from dtomo.pipeline.session import Session, Work
from dtomo.pipeline.solving import Stage, solve_blocks
from dtomo.pipeline.workspace import Workspace
from dtomo.pipeline.writing import write_array
from dtomo.store import header, outputs

SMALL_BYTES = 1 << 22  # may pass through the scheduler


@dataclass(frozen=True, kw_only=True)
class OperatorWork(Work):
    """A job on an operator and its data. Without an `output` its results come back in the summary if they are small."""

    A: Operator
    b: Any
    choices: dict[str, Any] = field(default_factory=dict)
    sources: tuple[str, ...] = ()

    kind = "solution"

    @property
    def inputs(self) -> list[str]:
        return [*super().inputs, *self.sources]

    @abstractmethod
    def plan(self, resources: Resources, cut: dict[str, int] | None = None) -> Plan: ...

    @abstractmethod
    def compute(self, stage: Stage, session: Session) -> tuple[dict[str, Any], dict[str, Any]]:
        """Vectors by their names in the store, and the summary."""

    def run(self, session: Session) -> dict[str, Any]:
        plan = self.plan(session.resources())
        session.require_visible(self.inputs)
        session.reserve(plan.share)
        if self.output:
            return Workspace(self, self.kind, self.choices, session.control).run(
                lambda space: self._stored(space, session)
            )
        is_local = isinstance(session.executor, Threads)
        comes_back = not plan.streaming and (is_local or self.A.domain.nbytes <= SMALL_BYTES)
        scratch = None if comes_back and (is_local or self.A.range.nbytes <= 2 * SMALL_BYTES) else f"{self.scratch}/run"
        if scratch:
            header.write(scratch, "scratch", complete=True)
            session.require_visible([scratch])
        stage = self._stage(plan, session, scratch)
        vectors, summary = self.compute(stage, session)
        arrays: dict[str, Any]
        if comes_back:
            arrays = {
                name: stage.executor.to_numpy(x).reshape(self.A.image_shape + x.space.system_axis)
                for name, x in vectors.items()
            }
        else:
            arrays = {
                name: write_array(x, f"{self.scratch}/{name}", self.A.image_shape, stage.executor)
                for name, x in vectors.items()
            }
        if scratch:
            outputs.remove_scratch(scratch)
        return summary | {"arrays": arrays, "notices": session.control.notices}

    def _stage(self, plan: Plan, session: Session, scratch: str | None) -> Stage:
        return Stage.set(plan, session, scratch, side_by_side=self.choices.get("method") == "carp")

    def _stored(self, space: Workspace, session: Session) -> dict[str, Any]:
        session.require_visible([space.scratch, space.output])
        plan = self.plan(session.resources(), space.progress.get("cut"))
        space.note(cut=plan.cut)
        stage = self._stage(plan, session, space.scratch)
        vectors, summary = self.compute(stage, session)
        space.begin_writing()
        for name, x in vectors.items():
            write_array(x, f"{space.output}/{name}", self.A.image_shape, stage.executor)
        space.complete(summary := summary | {"notices": session.control.notices})
        return summary


@dataclass(frozen=True, kw_only=True)
class Solve(OperatorWork):
    options: SolveOptions

    def plan(self, resources: Resources, cut: dict[str, int] | None = None) -> Plan:
        return make_plan(self.A, needs_of(self.A, self.options), resources, streaming=self.options.streaming, cut=cut)

    def compute(self, stage: Stage, session: Session) -> tuple[dict[str, Any], dict[str, Any]]:
        x, summary = solve_blocks(stage, self.b, self.options, session.control)
        return {"0": x}, summary
