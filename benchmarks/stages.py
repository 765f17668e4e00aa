"""The time that each stage of `dtomo reconstruct` takes."""

import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

STAGES = "checking", "reading", "finding the axis", "trying a few rows", "setting up", "solving", "writing"


def stage_seconds(scan: Path, output: Path, *flags: str) -> dict[str, float]:
    """A stage begins when the command first names it."""
    command = [sys.executable, "-m", "dtomo", "reconstruct", scan, output, "--overwrite", *flags]
    beginnings = {"starting": time.perf_counter()}
    printed = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        for line in process.stdout:
            printed.append(line)
            if "passes through a slab" in line:
                beginnings.setdefault("solving", time.perf_counter())
            for stage in STAGES:
                if line.startswith(stage):
                    beginnings.setdefault(stage, time.perf_counter())
    if process.returncode:
        raise RuntimeError("".join(printed))
    spans = pairwise([*beginnings.values(), time.perf_counter()])
    return {stage: end - start for stage, (start, end) in zip(beginnings, spans, strict=True)}
