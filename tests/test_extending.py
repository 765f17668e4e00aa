"""Follows the manual's recipes on a copy of the package, and uses what they add."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

import dtomo
from tests.support import LUMPY, disc_sinogram, relative, unlike_slices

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
    edit(method, "import Method\n", "import Method, LinearSystem\nfrom typing import Self\n")
    edit(method, '"mask"}', '"mask", "damping"}')
    edit(method, "    def start(", f"{field}\n    def start(")
    edit(method, "length = s.residual.norm2()", "length = self.damping * s.residual.norm2()")


def add_the_correction(package):
    correction, line, declaration = code_under("Adding a correction")
    (package / "scans/corrections/row_blur.py").write_text(correction)
    registry = package / "scans/corrections/registry.py"
    edit(registry, "\nCORRECTIONS:", "from dtomo.scans.corrections.row_blur import RowBlur\n\nCORRECTIONS:")
    edit(registry, "    Logarithm,\n", f"    Logarithm,\n{line}")
    edit(package / "options/scan_options.py", "    remove_rings:", f"{declaration}    remove_rings:")


def add_the_check(package):
    check, line = code_under("Adding a check")
    (package / "estimation/checks/dim_flats.py").write_text(check)
    stage = package / "estimation/checks/stage.py"
    edit(stage, "    dead_regions,\n", "    dead_regions,\n    dim_flats,\n")
    edit(stage, "    saturation.check,\n", f"    saturation.check,\n{line}")


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(ROOT / "dtomo", tmp_path / "dtomo")


def run_beside(package, *arguments):
    """A command, with this copy of the package."""
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    command = [sys.executable, "-m", "dtomo", *arguments]
    return subprocess.run(command, cwd=package.parent, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_a_correction_reads_its_reach_and_is_compared_on_resuming(package, tmp_path):
    add_the_correction(package)
    sinogram = unlike_slices(7)
    np.save(tmp_path / "scan.npy", sinogram)

    def reconstruct(*flags):
        scan = "scan.npy --angles 0:180 --signal line-integrals --center 31.5 --rows 2:4 --method fbp --workers 1"
        return run_beside(package, "reconstruct", *scan.split(), "out.zarr", *flags)

    assert reconstruct("--row-blur", "1").returncode == 0
    blurred = (sinogram[:, 1:3] + sinogram[:, 2:4] + sinogram[:, 3:5]) / 3
    wanted = dtomo.reconstruct(blurred, angles="0:180", center=31.5, method="fbp").x
    assert relative(zarr.open_array(tmp_path / "out.zarr/0")[:], np.asarray(wanted)) < 1e-5

    assert reconstruct("--resume", "--row-blur", "1").returncode == 0
    assert "RowBlur was {'radius': 1} and is now {'radius': 2}" in reconstruct("--resume", "--row-blur", "2").stderr
    assert "RowBlur was {'radius': 1} and is now None" in reconstruct("--resume").stderr


@pytest.mark.slow
@pytest.mark.parametrize(("flat", "causes"), [(80, ["dim-flats"]), (20_000, [])])
def test_a_check_is_run_on_every_scan(package, tmp_path, flat, causes):
    add_the_check(package)
    np.save(tmp_path / "scan.npy", flat * np.exp(-disc_sinogram(LUMPY)))
    np.save(tmp_path / "flats.npy", np.full((2, 1, 64), flat, np.float32))
    shown = run_beside(package, "info", "scan.npy", "--angles", "0:180", "--flats", "flats.npy", "--json")
    assert [finding["cause"] for finding in json.loads(shown.stdout)["findings"]] == causes


@pytest.mark.slow
def test_a_method_and_an_option_each_take_two_files(package, tmp_path):
    add_the_method(package)
    add_the_option(package)
    A = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, 1.0]])
    b = A @ np.ones(2)
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "b.npy", b)

    def solve(*flags):
        return run_beside(package, "solve", "A.npy", "b.npy", "x.npy", "--overwrite", "--json", *flags)

    assert json.loads(solve("--method", "minimal-error").stdout)["stop_reason"] == "converged"
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), np.linalg.lstsq(A, b)[0])

    solve("--method", "minimal-error", "--damping", "0.5", "--max-iterations", "1")
    gradient = A.T @ b
    best = np.ones(2) @ gradient / (gradient @ gradient)  # which projects the solution onto the gradient
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), 0.5 * best * gradient)

    assert "'cgls' cannot honour damping. These can: minimal-error." in solve("--damping", "0.5").stderr
    assert "damping must be a positive number" in solve("--method", "minimal-error", "--damping", "-1").stderr
