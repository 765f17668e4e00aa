"""Calls that take turns at the cores."""

import threading
from functools import partial

import pytest

from dtomo.blocks.executors import Threads
from dtomo.blocks.turns import ReadFirst
from dtomo.store import write_behind

ONE_CORE = Threads(count=1, takes_turns=True)


def test_a_call_reads_or_writes_while_another_computes():
    is_computing = [threading.Event(), threading.Event()]
    has_read = threading.Event()
    overlaps = []

    def first():
        is_computing[0].set()
        overlaps.append(has_read.wait(10))
        overlaps.append(not is_computing[1].wait(0.1))  # there is only one core
        write_behind.make(lambda: overlaps.append(is_computing[1].wait(10)), 1)

    def read():
        overlaps.append(is_computing[0].wait(10))
        has_read.set()
        return is_computing[1].set

    assert sorted(number for number, _ in ONE_CORE.as_completed([first, ReadFirst(read)], "test")) == [0, 1]
    assert overlaps == [True] * 4


def test_a_write_that_fails_behind_a_call_fails_the_call(tmp_path):
    write = partial(write_behind.make, partial((tmp_path / "missing/file").write_text, ""), 1)
    with pytest.raises(FileNotFoundError):
        list(ONE_CORE.as_completed([write], "test"))


def test_only_one_large_file_waits():
    written = []
    with write_behind.allowed():
        for number in range(5):
            write_behind.make(lambda number=number: (threading.Event().wait(0.01), written.append(number)), 100)
            assert written[:number] == list(range(number))
    assert written == list(range(5))
