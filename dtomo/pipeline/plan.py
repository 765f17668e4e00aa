"""A plan: how a problem is cut, where its state lives, and what that costs."""

from dataclasses import dataclass

from dtomo.blocks.executors import Resources
from dtomo.errors import byte_size
from dtomo.operators import Operator
from dtomo.operators.projector import Projector
from dtomo.store.records import PlanRecord

PROCESS_BYTES = 220 << 20  # a worker with its libraries loaded
HELD_SHARE = 0.7  # of a worker's limit, for what stays in memory between tasks
PEAK_SHARE = 0.8  # of a worker's limit: Dask pauses a worker above it
USUAL_ITERATIONS = 20

Cut = dict[str, int | None]  # the fields of an operator that say how it is cut


@dataclass(frozen=True, repr=False)
class Plan:
    """How a run would go, which `dry_run=True` returns. Print it, or take `as_dict()`.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> plan = dtomo.reconstruct(np.zeros((90, 4, 64)), angles="0:180", dry_run=True)
    >>> plan.as_dict()["shape"]
    [4, 64, 64]
    """

    operator: Operator
    resources: Resources
    streaming: bool
    state_bytes: int  # what the solver keeps
    task_bytes: int  # what one running task needs beside that
    scratch_bytes: int
    iteration_seconds: float
    may_grow: bool = False  # once the scan has been read
    has_parallel_sweeps: bool = False

    @property
    def unknowns(self) -> int:
        return self.operator.domain.size

    @property
    def model(self) -> str | None:
        """Of the projector, if the operator is one."""
        if isinstance(self.operator, Projector):
            return self.operator.model
        return None

    @property
    def blocks(self) -> int:
        return block_count(self.operator)

    @property
    def cut(self) -> Cut:
        """What a resumed run has to keep."""
        return {**self.operator.cut, "systems": self.operator.domain.systems}

    @property
    def memory_bytes(self) -> int:
        running = min(self.resources.threads, self.blocks) * self.task_bytes
        if self.streaming:
            return running
        return running + self.state_bytes

    @property
    def share(self) -> float:
        """Of the memory that jobs may hold."""
        if self.streaming:
            return 1.0
        return min(1.0, self.memory_bytes / max(1, room_to_hold(self.resources)))

    def as_dict(self) -> PlanRecord:
        """The plan in plain numbers.

        Returns
        -------
        dict
            The `shape` that is solved for and its `unknowns`; the projector's `model`; the number of `blocks`, their
            `block_bytes` and the `files` that they make; the `workers` and `threads`; whether the state is
            `streaming`; and the `memory_bytes`, `scratch_bytes` and `iteration_seconds` that are expected.

        Examples
        --------
        >>> import numpy as np
        >>> import dtomo
        >>> dtomo.solve(np.eye(3), np.ones(3), dry_run=True).as_dict()["unknowns"]
        3
        """
        x = self.operator.domain
        b = self.operator.range
        return {
            "shape": list(x.shape),
            "unknowns": self.unknowns,
            "model": self.model,
            "blocks": self.blocks,
            "block_bytes": x.block_nbytes,
            "files": max(len(x.edges[0]), len(b.edges[0])) - 1,
            "workers": self.resources.workers,
            "threads": self.resources.threads,
            "streaming": self.streaming,
            "memory_bytes": self.memory_bytes,
            "scratch_bytes": self.scratch_bytes,
            "iteration_seconds": self.iteration_seconds,
        }

    def __repr__(self) -> str:
        x = self.operator.domain
        have = self.resources
        noun = "voxels" if len(x.shape) == 3 else "unknowns"
        slabs = ""
        if "slab" in self.operator.cut:
            slabs = f", in slabs of {min(self.operator.cut['slab'], x.shape[0])} slices"
        where = "the state stays in memory"
        if self.streaming:
            where = f"{byte_size(self.state_bytes)} of state streams through scratch"
        usual = _duration(USUAL_ITERATIONS * self.iteration_seconds)
        lines = [
            f"Solve for  {'×'.join(map(str, x.shape))} = {self.unknowns:,} {noun} ({byte_size(x.nbytes)})",
            f"Blocks     {self.blocks} of up to {byte_size(x.block_nbytes)}{slabs}",
            f"Workers    {have.workers}, with {have.threads} threads and {byte_size(have.memory)} in all",
            f"Memory     {byte_size(self.memory_bytes)}: {where}",
            f"Scratch    up to {byte_size(self.scratch_bytes)} of disk",
            f"Time       roughly {_duration(self.iteration_seconds)} an iteration, so {usual} for {USUAL_ITERATIONS}",
        ]
        if self.model is not None:
            lines.insert(1, f"Model      {self.model}")
        if self.may_grow:
            lines.append("An offset axis or an object wider than the view shows only later, and enlarges the grid.")
        return "\n".join(lines)


def block_count(A: Operator) -> int:
    return max(len(A.domain.homes), len(A.range.homes))


def room_to_hold(resources: Resources) -> int:
    """Bytes, on all workers together."""
    return int(HELD_SHARE * resources.memory) - resources.workers * PROCESS_BYTES


def room_a_task(resources: Resources) -> int:
    libraries = PROCESS_BYTES * resources.workers // resources.threads
    return int(PEAK_SHARE * resources.memory_per_thread) - libraries


def _duration(seconds: float) -> str:
    if seconds > 90 * 60:
        return f"{seconds / 3600:.1f} h"
    if seconds > 99:
        return f"{seconds / 60:.0f} min"
    return f"{seconds:.2g} s"
