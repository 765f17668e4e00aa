"""A single fan-beam slice from file to picture, beside the first release."""

import os
import tempfile
from pathlib import Path

from benchmarks.first_release import CHECKOUT, stage_seconds, unpacked_release
from benchmarks.measuring import Rows


def run() -> Rows:
    scan = Path(os.environ["DTOMO_REFERENCE_DIR"]) / "data/htc2022-fanbeam/htc2022_ta_full.mat"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = unpacked_release(folder / "release")
        then, now = (
            min(sum(stage_seconds(source, scan, folder / "disc.zarr").values()) for _ in range(2))
            for source in (release, CHECKOUT)
        )
    yield "The full Helsinki disc", f"**{now:.1f} s**, {now / then:.2f} of the first release's time", "0.25"
