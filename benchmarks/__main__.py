"""Run the named benchmarks, or all, each in a process of its own, and write their tables into the manual."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.measuring import processor

NAMES = (
    "wide",
    "tv",
    "quality",
    "faults",
    "fourier",
    "parallel",
    "cone",
    "sparse",
    "cluster",
    "traffic",
    "memory",
    "ingest",
    "reading",
    "syncing",
    "sampling",
    "commands",
    "scale",
)
# These take up to hours, and run only if named.
BY_HAND = "whole.parallel", "whole.region", "whole.cone", "whole.cone_by_tv"
DOCS = Path(__file__).parents[1] / "docs"


def measure(name: str) -> None:
    lines = [f"`python -m benchmarks {name}`, on {processor()}.", "", "| What | Measured | Target |", "|---|---|---|"]
    module, _, function = name.partition(".")
    for row in getattr(import_module(f"benchmarks.{module}"), function or "run")():
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)
    section = f"<!-- {name} -->\n" + "\n".join(lines) + "\n<!-- end -->"
    page = DOCS / ("clusters.md" if name == "scale" else "benchmarks.md")
    page.write_text(re.sub(rf"<!-- {name} -->.*?<!-- end -->", lambda _: section, page.read_text(), flags=re.DOTALL))


if __name__ == "__main__":
    asked = sys.argv[1:] or NAMES
    if not set(asked) <= {*NAMES, *BY_HAND}:
        sys.exit(f"The benchmarks are: {', '.join((*NAMES, *BY_HAND))}.")
    if len(asked) == 1:
        measure(asked[0])
    else:
        sys.exit(max(subprocess.call([sys.executable, "-m", "benchmarks", name]) for name in asked))
