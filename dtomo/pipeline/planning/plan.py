"""A plan: how a problem is cut, where its state lives, and what that costs."""

import time
from dataclasses import dataclass
from functools import cache
from math import ceil, inf

import numpy as np

from dtomo.blocks.workers import Demand, Resources, Worker
from dtomo.errors import byte_size, duration
from dtomo.operators import Operator
from dtomo.operators.projector import Projector
from dtomo.store.records import PlanRecord

PROCESS_BYTES = 320 << 20  # a worker with its libraries loaded, unless it is seen to hold more
MOST_LIBRARY_BYTES = 640 << 20  # what an idle worker holds beyond this has been freed, and will be used again
HELD_SHARE = 0.6  # of a worker's limit, for what stays in memory between tasks: Dask spills above it
PEAK_SHARE = 0.8  # of a worker's limit: Dask pauses a worker above it
USUAL_ITERATIONS = 20

Cut = dict[str, int | None]  # the fields of an operator that say how it is cut
SLAB_THICKNESS = "apart"  # its key in a cut, as interrupted runs have stored it

REFERENCE_SECONDS = 1.85e-4  # of the trial, on one core of an AMD Zen 3
TRIAL_SHAPE = 64, 1024
TRIALS = 100


@dataclass(frozen=True)
class Slabs:
    """A task takes `thickness` slices from their sinogram to their volume, with a `halo` more on either side."""

    thickness: int
    count: int
    halo: int = 0
    passes: int = 1
    take_turns: bool = False  # each core has a second slab, which is being read or written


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
    step_seconds: float  # an iteration, on the machine that `slowness` compares with
    team: int = 1  # the threads that a task has for its one block
    slabs: Slabs | None = None  # if each is solved by itself
    iterations: int = USUAL_ITERATIONS  # that the time is given for. A direct method has none, and takes one step.
    start_steps: int = 1  # a method's start mostly costs about as much as a step
    around_bytes: int = 0  # the most that reading the scan and writing the volume hold
    around_seconds: float = 0.0  # what those take
    fixed_seconds: float = 0.0  # of the start, the checks, the axis and the picture
    has_checkpoints: bool = True
    may_grow: bool = False  # once the scan has been read
    has_parallel_sweeps: bool = False
    time_steps: int = 1  # of a series, each of which goes by this plan

    @property
    def way(self) -> str:
        if self.slabs:
            return "slab by slab"
        if self.streaming:
            return "streaming"
        return "in memory"

    @property
    def unknowns(self) -> int:
        return self.operator.domain.size

    @property
    def model(self) -> str | None:
        """The projector's model, if the operator is one."""
        if isinstance(self.operator, Projector):
            return self.operator.model
        return None

    @property
    def blocks(self) -> int:
        if self.slabs:
            return self.slabs.count
        return block_count(self.operator)

    @property
    def cut(self) -> Cut:
        """What a resumed run has to keep."""
        cut: Cut = {**self.operator.cut, "systems": self.operator.domain.systems}
        if self.slabs:
            cut[SLAB_THICKNESS] = self.slabs.thickness
        return cut

    @property
    def tasks_at_once(self) -> int:
        return min(places_for_tasks(self.resources, self.team), self.blocks)

    @property
    def task_fits(self) -> bool:
        return self.task_bytes <= memory_per_task(self.resources, self.team)

    @property
    def solving_bytes(self) -> int:
        running = self.tasks_at_once * self.task_bytes
        if self.streaming or self.slabs:
            return running
        return running + self.state_bytes

    @property
    def memory_bytes(self) -> int:
        """The memory on all workers together, beside their libraries."""
        return max(self.solving_bytes, self.around_bytes)

    @property
    def iteration_seconds(self) -> float:
        return slowness() * self.step_seconds

    @property
    def seconds(self) -> float:
        # A quicker core starts no sooner, and has the same disk.
        around = max(1.0, slowness()) * (self.time_steps * self.around_seconds + self.fixed_seconds)
        return around + self.time_steps * (self.iterations + self.start_steps) * self.iteration_seconds

    @property
    def share(self) -> float:
        """Its share of the memory that jobs may hold."""
        if self.streaming or self.slabs:
            return 1.0
        return min(1.0, self.solving_bytes / max(1, memory_for_the_state(self.resources)))

    @property
    def demand(self) -> Demand:
        """What solving asks of the workers, by which its blocks are dealt."""
        stays = not self.streaming and not self.slabs

        def room(worker: Worker) -> float:
            running = worker.places(self.team) * self.task_bytes
            if running > PEAK_SHARE * worker.memory - PROCESS_BYTES:
                return 0
            if not stays:
                return inf
            return (HELD_SHARE * worker.memory - PROCESS_BYTES) * self.blocks / max(1, self.solving_bytes)

        return Demand(room, self.operator.homes_together, stays)

    @property
    def demand_around(self) -> Demand:
        """What reading and writing ask, whose pieces are sized for the tightest worker that the plan counts on."""
        least = min(map(memory_for_a_thread, self.resources.members), default=0)
        return Demand(lambda worker: inf if PEAK_SHARE * worker.memory - PROCESS_BYTES >= least * worker.threads else 0)

    # The names that the first release had.

    @property
    def memory(self) -> int:
        return self.memory_bytes

    @property
    def scratch(self) -> int:
        return self.scratch_bytes

    @property
    def state(self) -> int:
        return self.state_bytes

    @property
    def task(self) -> int:
        return self.task_bytes

    def as_dict(self) -> PlanRecord:
        """The plan in plain numbers.

        Returns
        -------
        dict
            The `shape` that is solved for and its `unknowns`; the projector's `model`; the number of `blocks`, their
            `block_bytes` and the `files` that they make; the `workers`, their `threads` and the `threads_a_task`; the
            `way` of running, which is "in memory", "slab by slab" or "streaming", with the number of `slabs` that are
            solved apart and whether the state is `streaming`; and the `memory_bytes` on all workers, `scratch_bytes`,
            `iteration_seconds` and `seconds` in all that are expected. The seconds count all `time_steps`.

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
            "threads_a_task": self.team,
            "way": self.way,
            "slabs": self.slabs.count if self.slabs else 0,
            "streaming": self.streaming,
            "memory_bytes": self.memory_bytes,
            "scratch_bytes": self.scratch_bytes,
            "iteration_seconds": self.iteration_seconds,
            "seconds": self.seconds,
            "time_steps": self.time_steps,
        }

    def __repr__(self) -> str:
        x = self.operator.domain
        have = self.resources
        noun = "voxels" if len(x.shape) == 3 else "unknowns"
        lines = [
            f"Solve for  {'×'.join(map(str, x.shape))} = {self.unknowns:,} {noun} ({byte_size(x.nbytes)})",
            f"Blocks     {self._blocks_in_words()}",
            f"Workers    {have.workers}, with {have.threads} threads and {byte_size(have.memory)} in all",
            f"Runs       {self.way}: {self._way_in_words()}",
            f"Memory     {byte_size(self.memory_bytes)}",
            f"Scratch    up to {byte_size(self.scratch_bytes)} of disk",
            f"Time       {self._time_in_words()}",
        ]
        if self.model is not None:
            lines.insert(1, f"Model      {self.model}")
        if self.time_steps > 1:
            lines.insert(0, f"Series     {self.time_steps} time steps. The time is for all, and the rest for each.")
        if self.may_grow:
            lines.append("A half acquisition or an object wider than the view shows only later, and enlarges the grid.")
        return "\n".join(lines)

    def _blocks_in_words(self) -> str:
        x = self.operator.domain
        cut = self.operator.cut
        words = f"{self.blocks} of up to {byte_size(x.block_nbytes)}"
        if "slab" in cut:
            words += f", in slabs of {min(cut['slab'], x.shape[0])} slices"
        if self.slabs and self.slabs.halo:
            words += f" with a halo of {self.slabs.halo}"
        if "view_parts" in cut:
            words += f", through the views in {cut['view_parts']} pieces"
        if self.team > 1:
            words += f", with {self.team} threads for each"
        return words

    def _way_in_words(self) -> str:
        if self.slabs:
            passes = {1: "one pass", 2: "two passes"}.get(self.slabs.passes, f"{self.slabs.passes} passes")
            return f"each is solved by itself, in {passes}"
        if self.streaming:
            return f"{byte_size(self.state_bytes)} of state streams through scratch"
        return "the state stays in memory"

    def _time_in_words(self) -> str:
        if not self.iterations:
            return f"roughly {duration(self.seconds)}"
        each = duration(self.iteration_seconds)
        return f"roughly {each} an iteration, so {duration(self.seconds)} in all for {self.iterations}"


def block_count(A: Operator) -> int:
    return max(len(A.domain.homes), len(A.range.homes))


def places_for_tasks(resources: Resources, team: int) -> int:
    """How many tasks can run at once."""
    if team > 1:
        return resources.workers
    return resources.threads


def rounds_of(tasks: int, resources: Resources, team: int) -> int:
    return ceil(tasks / places_for_tasks(resources, team))


def library_bytes(*workers: Worker) -> int:
    """The most that one of these holds before any work. One that has yet to load its libraries shows too little."""
    return max([PROCESS_BYTES, *(min(worker.resting_bytes, MOST_LIBRARY_BYTES) for worker in workers)])


def memory_for_a_thread(worker: Worker) -> int:
    return (int(PEAK_SHARE * worker.memory) - library_bytes(worker)) // worker.threads


def memory_for_the_state(resources: Resources) -> int:
    """Bytes, on all workers together."""
    return int(HELD_SHARE * resources.memory) - resources.workers * library_bytes(*resources.members)


def memory_per_task(resources: Resources, team: int = 1) -> int:
    libraries = library_bytes(*resources.members) * resources.workers // resources.threads
    return team * (int(PEAK_SHARE * resources.memory_per_thread) - libraries)


@cache
def slowness() -> float:
    """What predicted times are multiplied by. It never bears on a choice, which would then differ from run to run.

    An FFT stands in for the kernels, since a plan should not wait for those to be compiled.
    """
    from scipy import fft

    # In place and in the cache, since the cost of fresh memory varies from call to call.
    values = np.zeros(TRIAL_SHAPE, np.complex64)
    times = []
    for _ in range(TRIALS):
        began = time.perf_counter()
        fft.fft(values, workers=1, overwrite_x=True)
        times.append(time.perf_counter() - began)
    ratio = min(times) / REFERENCE_SECONDS
    # About half of an iteration waits for memory, which a quicker core does not shorten.
    return max(ratio, (1 + ratio) / 2)
