from collections import Counter

import pytest

from dtomo.blocks.workers import Demand, Worker, deal
from dtomo.service.speeds import Speeds

GIB = 1 << 30
A, B, C = (Worker(name, threads=2, memory=GIB) for name in "abc")
ANY = Demand()


def dealt(homes, crew, demand=ANY, earlier=()):
    return "".join(deal(homes, demand.crew(crew), demand, 1, 1, list(earlier))[:homes])


def test_blocks_go_by_threads_and_by_speed():
    assert Counter(dealt(16, [A, Worker("b", 6, GIB)])) == {"a": 4, "b": 12}
    slow = Worker("b", 2, GIB, speed=0.1)
    assert dealt(8, [A, slow]) == "a" * 8
    assert Counter(dealt(44, [A, slow])) == {"a": 40, "b": 4}


def test_no_worker_gets_more_than_it_can_hold():
    crew = [Worker("a", 2, 8 * GIB), B, Worker("c", 2, GIB // 4)]
    demand = Demand(room=lambda worker: 4 * worker.memory / GIB - 1)
    assert Counter(dealt(20, crew, demand)) == {"a": 17, "b": 3}


def test_a_newcomer_gets_its_share_and_few_blocks_move():
    before = dealt(12, [A, B])
    after = dealt(12, [A, B, C], earlier=before)
    assert Counter(after) == {"a": 4, "b": 4, "c": 4}
    assert sum(old != new for old, new in zip(before, after, strict=True)) <= 6


def test_the_parts_of_a_slab_stay_together():
    assert dealt(8, [A, B], Demand(together=lambda _: 2)) == "aabbaabb"


@pytest.mark.parametrize(
    ("seconds", "slow"),
    [([1.0] * 8, {"c": 0.1}), ([30.0, 30.0] + [0.1] * 6, {}), ([0.15] * 8, {})],
    ids=["slow", "compiling", "larger blocks"],
)
def test_only_a_worker_that_is_always_far_behind_is_slow(seconds, slow):
    speeds = Speeds()
    for step, own in enumerate(seconds):
        for worker, time in ("a", 0.1), ("b", 0.1), ("c", own):
            speeds.note(str(step), worker, time)
        speeds.judge()
    assert speeds.of_the_slow() == pytest.approx(slow)
