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
    (package / "solvers/steepest_descent.py").write_text(method)
    registry = package / "solvers/registry.py"
    edit(registry, "\nMETHODS:", "from dtomo.solvers.steepest_descent import SteepestDescent\n\nMETHODS:")
    edit(registry, '    "fbp": FBP,\n', f'    "fbp": FBP,\n{line}')


def add_the_option(package):
    declaration, field = code_under("Adding an option")
    edit(package / "options/solve_options.py", "    method: MethodName\n", f"    method: MethodName\n{declaration}")
    method = package / "solvers/steepest_descent.py"
    edit(method, "import Method\n", "import Method, Problem\nfrom typing import Self\n")
    edit(method, '"mask"}', '"mask", "damping"}')
    edit(method, "    def start(", f"{field}\n    def start(")
    edit(method, "length = gradient.norm2()", "length = self.damping * gradient.norm2()")


@pytest.mark.slow
def test_a_method_and_an_option_each_take_two_files(tmp_path):
    shutil.copytree(ROOT / "dtomo", tmp_path / "dtomo")
    add_the_method(tmp_path / "dtomo")
    add_the_option(tmp_path / "dtomo")
    A = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, 1.0]])
    b = np.ones(3)
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "b.npy", b)

    def solve(*flags):
        command = [sys.executable, "-m", "dtomo", "solve", "A.npy", "b.npy", "x.npy", "--overwrite", "--json", *flags]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert json.loads(solve("--method", "steepest").stdout)["stop_reason"] == "converged"
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), np.linalg.lstsq(A, b)[0])

    solve("--method", "steepest", "--damping", "0.5", "--max-iterations", "1")
    gradient = A.T @ b
    best = gradient @ gradient / np.sum((A @ gradient) ** 2)
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), 0.5 * best * gradient)

    assert "'cgls' cannot honour damping. These can: steepest." in solve("--damping", "0.5").stderr
    assert "damping must be a positive number" in solve("--method", "steepest", "--damping", "-1").stderr
