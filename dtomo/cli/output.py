"""What commands print. Results go to standard output, and progress and notices to standard error."""

import json
import re
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import log
from typing import Any

QUIET_SECONDS = 5.0  # between lines of progress, when nobody is at a terminal


def plain(text: Any) -> str:
    """One line, in which a file's name cannot steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text)).encode(errors="replace").decode()


def note(text: str) -> None:
    print(plain(text), file=sys.stderr, flush=True)


def show(facts: Mapping[str, Any]) -> None:
    for name, value in facts.items():
        if value is not None:
            print(f"{name:<10} {plain(value)}", flush=True)


def show_json(document: Any) -> None:
    from dtomo.store.files import strict_json

    print(json.dumps(strict_json(document)), flush=True)


def progress_text(status: Any) -> str:
    if status.stage == "sampling":
        return f"{status.iteration} of {status.max_iterations} samples"
    if status.stage != "solving" or not status.iteration:
        return status.stage
    text = f"iteration {status.iteration}" + (f" of {status.max_iterations}" if status.max_iterations else "")
    text += f", residual {status.residual_norm:.4g}"
    return text + (f" = {status.residual_norm / status.noise_norm:.2f} × noise" if status.noise_norm else "")


def _done_share(status: Any, first_norm: float | None) -> float | None:
    """How far the residual has come towards the noise level, on a log scale, or the iterations towards their limit."""
    shares = [status.iteration / status.max_iterations] if status.max_iterations else []
    if first_norm and status.residual_norm and status.noise_norm and first_norm > status.noise_norm and not shares:
        shares.append(log(first_norm / status.residual_norm) / log(first_norm / status.noise_norm))
    return min(1.0, max(0.0, *shares)) if shares and status.stage in ("solving", "sampling") else None


@contextmanager
def progress_display() -> Iterator[Any]:
    """A function that shows a job's status: as a live bar on a terminal, and else as a line now and then."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console, said = Console(stderr=True), set()
    columns = BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    last: dict[str, Any] = {"stage": None, "time": 0.0, "first": None}
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting", total=None)

        def update(status: Any) -> None:
            for notice in status.notices:
                if notice not in said:
                    said.add(notice)
                    note(notice)
            last["first"] = last["first"] or status.residual_norm
            share = _done_share(status, last["first"])
            bar.update(
                task, description=progress_text(status), total=None if share is None else 1.001, completed=share or 0
            )
            stage = status.stage, status.iteration > 0
            is_due = stage != last["stage"] or (
                time.monotonic() - last["time"] > QUIET_SECONDS and status.stage in ("solving", "sampling")
            )
            if not console.is_terminal and is_due and status.state == "running":
                last.update(stage=stage, time=time.monotonic())
                note(f"{progress_text(status)} …")

        yield update
