"""What workers offer, and which of them gets which block."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import ceil, inf

SPARE = 2  # times the workers that are there, which a run can use if they join


@dataclass(frozen=True)
class Worker:
    address: str
    threads: int
    memory: int
    resting_bytes: int = field(default=0, compare=False)  # that it holds with no task and no data, or 0 if unknown
    speed: float = 1.0  # of one of its threads, against those of the others

    def places(self, team: int) -> int:
        """How many tasks it runs at once, if each has a `team` of threads."""
        return max(1, self.threads // team)


@dataclass(frozen=True)
class Resources:
    """What a plan may count on. `memory_per_thread` is that of the tightest worker."""

    workers: int
    threads: int
    memory: int
    memory_per_thread: int
    members: tuple[Worker, ...] = ()  # if the workers are known one by one
    may_grow: bool = False  # whether others may join

    @classmethod
    def of(cls, members: Sequence[Worker], *, may_grow: bool = False) -> "Resources":
        return cls(
            workers=len(members),
            threads=sum(worker.threads for worker in members),
            memory=sum(worker.memory for worker in members),
            memory_per_thread=min(worker.memory // worker.threads for worker in members),
            members=tuple(members),
            may_grow=may_grow,
        )

    @property
    def threads_to_cut_for(self) -> int:
        """A cut lasts for the whole run, so it leaves blocks for workers that may join."""
        return self.threads * (SPARE if self.may_grow else 1)

    @property
    def threads_a_worker(self) -> int:
        """The fewest that any has."""
        if self.members:
            return min(worker.threads for worker in self.members)
        return max(1, self.threads // max(1, self.workers))


def are_alike(workers: Sequence[Worker]) -> bool:
    """Nodes of one kind differ a little in the memory that they report."""
    memories = [worker.memory for worker in workers]
    kinds = {(worker.threads, worker.speed) for worker in workers}
    return len(kinds) <= 1 and min(memories, default=0) >= 0.95 * max(memories, default=0)


@dataclass(frozen=True)
class Demand:
    """What some work asks of the workers.

    Attributes
    ----------
    room
        How many homes' blocks a worker can hold. If that is not positive, the worker cannot help.
    together
        For a number of workers, how many neighbouring homes should share one, since much passes between them.
    stays
        Whether blocks stay on their workers from one step to the next.
    """

    room: Callable[[Worker], float] = lambda _: inf
    together: Callable[[int], int] = lambda _: 1
    stays: bool = False

    def crew(self, workers: Sequence[Worker]) -> list[Worker]:
        """Those that can help. If none seems able, all may try, since a plan errs on the safe side."""
        return [worker for worker in workers if self.room(worker) > 0] or list(workers)


def deal(
    homes: int, crew: Sequence[Worker], demand: Demand, team: int, group: int, earlier: Sequence[str]
) -> list[str]:
    """The address for each of the first `homes`, where one stands for a `group`.

    Each goes to the worker that would be through with it first, among those that have room. So every first part of
    the list is a fair deal too, as it must be for a vector that has fewer blocks. Where it makes no difference, a home
    stays with its `earlier` worker.
    """
    rooms = {worker.address: demand.room(worker) / group for worker in crew}
    run = max(1, demand.together(len(crew)) // group) if are_alike(crew) else 1
    held: Counter[str] = Counter()
    dealt: list[str] = []

    def cost(worker: Worker) -> tuple[float, float, bool, float]:
        count = held[worker.address] + run
        room = rooms[worker.address]
        overload = count / room if 0 < room < count else 0.0
        time = ceil(count / worker.places(team)) / worker.speed
        has_to_move = worker.address not in earlier[len(dealt) : len(dealt) + 1]
        return overload, time, has_to_move, count / worker.threads

    while len(dealt) < homes:
        address = min(crew, key=cost).address
        held[address] += run
        dealt += [address] * run
    return dealt
