"""A user's script under mypy with its default settings. Each line that ends in `# wrong` must be marked."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dtomo

SCRIPT = """
from pathlib import Path

import numpy as np

import dtomo

result: dtomo.Result = dtomo.reconstruct("scan.h5", Path("out.zarr"), method="sirt", remove_rings=True)
plan: dtomo.Plan = dtomo.reconstruct("scan.h5", output="out.zarr", dry_run=True)
print(dtomo.reconstruct("scan.h5", dry_run=True).as_dict()["memory_bytes"] + result.iterations)
print(np.asarray(result.x).shape, result.x[0], result.history["residual_norm"][-1], result.record["stop_reason"])

geometry = dtomo.ParallelBeam(np.arange(180), (4, 64), center=31.5)
scan: dtomo.Scan = dtomo.open_scan(np.zeros(geometry.shape), geometry=geometry, rows="0:2", flats=1000)
A: dtomo.Operator = dtomo.projector(geometry, volume_shape=(4, 32, 32))
events: list[dtomo.Event] = []
dtomo.solve(A, A @ np.ones((4, 32, 32)), bounds=(0, None), stop=None, callback=events.append)
posterior: dtomo.Posterior = dtomo.sample_scan(scan, samples=8)
job: dtomo.Job = dtomo.submit(scan, "out.zarr", scheduler="tcp://127.0.0.1:8786")
dtomo.export(dtomo.submit(scan, "out.zarr").result(), "out.tif", window=(0, 1))
matrix, b, x = dtomo.problems.shaw().with_noise(0.01)
dtomo.plot.convergence(dtomo.solve(matrix, b, truth=x, tikhonov="discrepancy", noise_norm=0.1))

dtomo.reconstruct("scan.h5", remove_ring=True)  # wrong
dtomo.reconstuct("scan.h5")  # wrong
result.iteration  # wrong
dtomo.reconstruct("scan.h5", max_iterations="ten")  # wrong
dtomo.solve(matrix, b, center=3.5)  # wrong
dtomo.sample(matrix, b).x  # wrong
dtomo.submit(scan, "out.zarr").result().mean  # wrong
dtomo.reconstruct("scan.h5", dry_run=True).x  # wrong
dtomo.matrix(matrix, block_row=3)  # wrong
dtomo.analysis.iterates(matrix, b, 5, bound=(0, 1))  # wrong
dtomo.problems.shore()  # wrong
"""


@pytest.mark.slow
def test_mypy_marks_a_users_mistakes_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    # On the path, the package counts as an installed one, as it does for a user.
    environment = os.environ | {"PYTHONPATH": str(Path(dtomo.__file__).parents[1])}
    command = [sys.executable, "-m", "mypy", "script.py"]
    report = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    marked = set(re.findall(r"^(\S+:\d+): error", report, re.MULTILINE))
    wrong = {f"script.py:{number}" for number, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}
    assert marked == wrong, report
