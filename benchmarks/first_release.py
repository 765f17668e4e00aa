"""Whole commands, of this checkout or of the first release, which is taken from the repository's history."""

import os
import subprocess
import sys
import tarfile
import time
from itertools import pairwise
from pathlib import Path

FIRST_RELEASE = "d0a7640"
CHECKOUT = Path(__file__).parents[1]
STAGES = "checking", "reading", "finding the axis", "trying a few rows", "setting up", "solving", "writing"


def unpacked_release(folder: Path) -> Path:
    archive = folder.with_suffix(".tar")
    subprocess.run(["git", "archive", "--output", archive, FIRST_RELEASE, "dtomo"], cwd=CHECKOUT, check=True)
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")
    return folder


def stage_seconds(source: Path, scan: Path, output: Path, *flags: str) -> dict[str, float]:
    """Run the command of the package in `source`. A stage begins when the command first names it."""
    command = [sys.executable, "-m", "dtomo", "reconstruct", scan, output, "--overwrite", *flags]
    environment = os.environ | {"PYTHONPATH": str(source)}
    beginnings = {"starting": time.perf_counter()}
    printed = []
    with subprocess.Popen(
        command, cwd=source, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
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
