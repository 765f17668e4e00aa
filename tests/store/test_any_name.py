"""Whatever the file system allows is a name for a scan and for an output."""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import tifffile
from fsspec.implementations.local import LocalFileSystem

import dtomo
from dtomo.plot.style import new_figure, png_of
from dtomo.store import files
from tests.support import command_line, counts_of, relative, unlike_slices, write_exchange

if os.name == "posix":
    NO_LETTER, AS_SHOWN = os.fsdecode(b"\xe9"), "\\xe9"
    AWKWARD = "run[1]*? $\\x{ $ <b>&'\" %s {0} #1 a::b \n\x1b[2J 歯 caf" + NO_LETTER
else:  # Windows forbids more, and its names are text
    NO_LETTER = AS_SHOWN = "é"
    AWKWARD = "run[1] ${ $ &' %s {0} #1 歯 café"
NAMES = {"awkward": AWKWARD, "longest": "é" * (125 if os.name == "posix" else 60)}  # there a whole path has 260 letters
QUICKLY = {"method": "fbp", "center": 31.5}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES.values(), ids=NAMES)
def test_a_scan_and_an_output_may_have_any_name(tmp_path, name):
    folder = tmp_path / name
    folder.mkdir()
    scan = write_exchange(folder / f"{name}.hdf5", unlike_slices(1))
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = dtomo.reconstruct(scan, folder / f"{name}.zarr", **QUICKLY)
    assert os.path.exists(result.record["picture"])
    assert "<b>&" not in result._repr_html_().encode().decode()
    for ending in ("tif", "h5", "mrc"):
        dtomo.export(result.output, folder / f"{name}.{ending}")
    np.testing.assert_array_equal(tifffile.imread(folder / f"{name}.tif").ravel(), np.ravel(result.x))
    assert len(os.listdir(folder)) == 6


@pytest.mark.slow
def test_and_so_on_a_cluster_from_the_command_line_in_a_code_page(tmp_path):
    scan = write_exchange(tmp_path / f"{AWKWARD}.h5", unlike_slices(1))
    out = tmp_path / f"{AWKWARD}.zarr"
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command_line("reconstruct", scan, out), env=environment, capture_output=True, timeout=250)
    assert done.returncode == 0, done.stderr
    assert f"caf{AS_SHOWN}".encode("cp1252") in done.stdout
    assert b"\x1b" not in done.stdout + done.stderr
    assert json.loads((out / "zarr.json").read_text())["attributes"]["dtomo"]["summary"]["picture"] == f"{AWKWARD}.png"


def test_a_name_in_a_picture_is_text():
    figure = new_figure(12, 2, "$a$ 歯 é " + NO_LETTER)
    assert figure.get_suptitle() == f"$a$ \\u6b6f é {AS_SHOWN}"
    assert png_of(figure)


def test_long_names_that_begin_alike_get_scratch_of_their_own():
    one, other = (files.with_ending("/data/" + "a" * 249 + last, ".scratch") for last in "12")
    assert one != other
    assert len(os.path.basename(one)) == 255


def test_the_help_prints_in_a_code_page():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-m", "dtomo", "solve", "--help"], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"\\u" not in done.stdout  # every symbol has its spelling


class Imitation:
    def __init__(self, module, **differences):
        self.module = module
        vars(self).update(differences)

    def __getattr__(self, name):
        return getattr(self.module, name)


def test_paths_as_windows_gives_them(tmp_path, monkeypatch):
    """There a path comes back with backslashes, and flats were once looked for in the working directory."""
    line_integrals = unlike_slices(2).clip(0)
    for scan, flat in (("a", 20_000), ("b", 40_000)):
        stacks = {"proj": counts_of(line_integrals, flat, 0), "flats": np.full((2, 2, 64), flat, np.uint16)}
        for kind, stack in stacks.items():
            (tmp_path / scan / kind).mkdir(parents=True)
            for number, image in enumerate(stack):
                tifffile.imwrite(tmp_path / scan / kind / f"{kind}_{number:04}.tif", image)
    monkeypatch.chdir(tmp_path / "b")
    path = Imitation(os.path, abspath=lambda name: os.path.abspath(name.replace("\\", "/")).replace("/", "\\"))
    monkeypatch.setattr(files, "os", Imitation(os, path=path, sep="\\"))
    strip = LocalFileSystem._strip_protocol
    monkeypatch.setattr(LocalFileSystem, "_strip_protocol", staticmethod(lambda name: strip(name.replace("\\", "/"))))

    scan = dtomo.open_scan("..\\a\\proj", angles="0:180")
    assert relative(scan.sinogram.compute(), line_integrals) < 0.01
    assert dtomo.reconstruct(scan, "..\\out.zarr", **QUICKLY).record["picture"] == f"{tmp_path.as_posix()}/out.png"
