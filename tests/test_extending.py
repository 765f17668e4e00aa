"""Follows the manual's two recipes on a copy of the package, and uses what they add."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def code_under(heading):
    section = (ROOT / "docs/architecture.md").read_text().partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"```py\w*\n(.*?)```", section, re.DOTALL)


def edit(path, old, new):
    text = path.read_text()
    assert text.count(old) == 1
    path.write_text(text.replace(old, new))


def add_the_method(package):
    method, line = code_under("Adding a method")
    (package / "solvers/minimal_error.py").write_text(method)
    registry = package / "solvers/registry.py"
    edit(registry, "\nMETHODS:", "from dtomo.solvers.minimal_error import MinimalError\n\nMETHODS:")
    edit(registry, '    "fbp": FBP,\n', f'    "fbp": FBP,\n{line}')


def add_the_option(package):
    declaration, field = code_under("Adding an option")
    edit(package / "options/solve_options.py", "    method: MethodName\n", f"    method: MethodName\n{declaration}")
    method = package / "solvers/minimal_error.py"
    edit(method, "import Method\n", "import Method, Problem\nfrom typing import Self\n")
    edit(method, '"mask"}', '"mask", "damping"}')
    edit(method, "    def start(", f"{field}\n    def start(")
    edit(method, "length = s.residual.norm2()", "length = self.damping * s.residual.norm2()")


@pytest.mark.slow
def test_a_method_and_an_option_each_take_two_files(tmp_path):
    shutil.copytree(ROOT / "dtomo", tmp_path / "dtomo")
    add_the_method(tmp_path / "dtomo")
    add_the_option(tmp_path / "dtomo")
    A = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, 1.0]])
    b = A @ np.ones(2)
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "b.npy", b)

    def solve(*flags):
        command = [sys.executable, "-m", "dtomo", "solve", "A.npy", "b.npy", "x.npy", "--overwrite", "--json", *flags]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert json.loads(solve("--method", "minimal-error").stdout)["stop_reason"] == "converged"
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), np.linalg.lstsq(A, b)[0])

    solve("--method", "minimal-error", "--damping", "0.5", "--max-iterations", "1")
    gradient = A.T @ b
    best = np.ones(2) @ gradient / (gradient @ gradient)  # which projects the solution onto the gradient
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), 0.5 * best * gradient)

    assert "'cgls' cannot honour damping. These can: minimal-error." in solve("--damping", "0.5").stderr
    assert "damping must be a positive number" in solve("--method", "minimal-error", "--damping", "-1").stderr
