"""What it costs that a complete store is on disk, and that damage shows.

Two runs differ by more than that cost, so it is timed where it arises: the share of a run in which any thread is
syncing or checksumming. That is an upper bound, since the other threads work on meanwhile.
"""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import google_crc32c

import dtomo
from benchmarks import wide
from benchmarks.measuring import Rows

Span = tuple[float, float]
SYNCS = [(os, "fsync")]
CHECKSUMS = [(google_crc32c, "value")]


def run() -> Rows:
    # Beside the checkout, since a temporary folder may lie in memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(dir=Path(__file__).parents[1]) as name:
        folder = Path(name)
        scan = wide.write_scan(folder / "wide.h5", rows=32)
        os.sync()
        dtomo.reconstruct(scan, folder / "warm.zarr", max_iterations=2)  # which compiles the kernels
        yield "32 rows of the wide scan, with no flags", _cost_in(scan, folder / "default.zarr"), "5%"
        yield "The same with `--method fbp`", _cost_in(scan, folder / "fbp.zarr", method="fbp"), ""


def _cost_in(scan: Path, output: Path, **options: Any) -> str:
    with _timed(SYNCS) as syncs, _timed(CHECKSUMS) as checksums:
        began = time.perf_counter()
        dtomo.reconstruct(scan, output, **options)
        seconds = time.perf_counter() - began
    parts = f"{len(syncs)} syncs take {_covered(syncs):.2f} s, and the checksums {_covered(checksums):.2f} s"
    return f"At most **{_covered(syncs + checksums) / seconds:.1%}** of {seconds:.0f} s: {parts}"


@contextmanager
def _timed(functions: list[tuple[Any, str]]) -> Iterator[list[Span]]:
    spans: list[Span] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            returned = function(*arguments)
            spans.append((began, time.perf_counter()))
            return returned

        return call

    with ExitStack() as stack:
        for owner, name in functions:
            stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        yield spans


def _covered(spans: list[Span]) -> float:
    """The seconds that lie in at least one."""
    seconds = 0.0
    reached = 0.0
    for began, ended in sorted(spans):
        seconds += max(0.0, ended - max(began, reached))
        reached = max(reached, ended)
    return seconds
