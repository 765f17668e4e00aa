"""A preview is the full run's slice, from a few rows."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pytest

import dtomo
from benchmarks.foam import Foam, measured
from dtomo.api.preview import _command_for as command_for
from tests.support import relative

GEOMETRY = dtomo.ParallelBeam(np.arange(0, 180, 4.0), (4, 48), center=22.0)


def foam_scan(geometry):
    return measured(Foam.filling(geometry.grid(), balls=20).projections(geometry) / 40, 2000)


class Watched:
    """An array that notes which of its rows are read."""

    def __init__(self, values):
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype
        self.ndim = values.ndim
        self.rows = set()

    def __getitem__(self, index):
        self.rows |= set(np.unique(np.broadcast_to(np.arange(self.shape[1])[:, None], self.shape)[index]).tolist())
        return self.values[index]


@pytest.mark.slow
def test_the_three_pictures_are_those_of_the_full_runs(tmp_path):
    b = foam_scan(GEOMETRY)
    seen = dtomo.preview(b, tmp_path / "look.png", geometry=GEOMETRY)
    assert (tmp_path / "look.png").read_bytes().startswith(b"\x89PNG")
    for method, image in seen.images.items():
        window = {"filter": seen.filter} if method == "fbp" else {}
        full = dtomo.reconstruct(b, geometry=GEOMETRY, method=method, **window)
        assert relative(image, np.asarray(full.x[seen.row])) < 0.03
        assert seen.seconds[method] > 0


@pytest.mark.slow
@pytest.mark.parametrize("photons", [100, 1e6])
def test_its_fbp_has_the_window_with_the_lower_error(photons):
    geometry = dtomo.ParallelBeam(np.arange(0, 180, 1.0), (2, 64), center=31.5)
    foam = Foam.filling(geometry.grid(), balls=20)
    b = measured(foam.projections(geometry) / 40, photons)
    seen = dtomo.preview(b, geometry=geometry)
    truth = foam.volume(geometry.grid())[seen.row] / 40

    def error(window):
        return relative(dtomo.solve(dtomo.projector(geometry), b, method="fbp", filter=window).x[seen.row], truth)

    assert seen.filter == min(("ramp", "hann"), key=error)


@pytest.mark.slow
def test_it_takes_a_filter_and_weights():
    b = foam_scan(GEOMETRY)
    seen = dtomo.preview(b, geometry=GEOMETRY, filter="shepp-logan", weights="counts")
    for method, options in (("fbp", {"filter": "shepp-logan"}), ("tv", {"weights": "counts"})):
        full = dtomo.reconstruct(b, geometry=GEOMETRY, method=method, **options)
        assert relative(seen.images[method], np.asarray(full.x[seen.row])) < 0.03
    with pytest.raises(dtomo.DtomoError, match="cannot honour weights"):
        dtomo.preview(b, geometry=GEOMETRY, vary="center", weights="counts")


@pytest.mark.slow
def test_it_reads_few_rows_and_finds_an_object_away_from_the_middle():
    b = np.random.default_rng(0).normal(0, 0.01, (45, 200, 48)).astype(np.float32)
    b[:, 30:50] += np.tile(foam_scan(GEOMETRY), (1, 5, 1))
    source = Watched(b)
    seen = dtomo.preview(source, angles="0:180", signal="line-integrals", vary="center")
    assert 30 <= seen.row < 50
    assert seen.center == pytest.approx(22, abs=0.5)
    assert len(source.rows) <= 16


@pytest.mark.slow
@pytest.mark.parametrize("vary", ["smoothing", "paganin"])
def test_larger_values_give_calmer_pictures(vary):
    beam = {"energy": 20, "propagation_distance": 0.01, "pixel_size": 2, "unit": "um"} if vary == "paganin" else {}
    counts = 2000 * np.exp(-foam_scan(GEOMETRY))
    seen = dtomo.preview(counts, angles="0:180", flats=2000, center=22, vary=vary, **beam)
    roughness = [abs(np.diff(image)).sum() for image in seen.images.values()]
    assert list(seen.images) == sorted(seen.images)
    assert len(roughness) == 5
    assert roughness == sorted(roughness, reverse=True)


@pytest.mark.slow
def test_paganins_filter_reads_only_the_rows_within_its_reach():
    counts = 2000 * np.exp(-np.tile(foam_scan(GEOMETRY), (1, 25, 1)))
    options = {"angles": "0:180", "flats": 2000, "center": 22, "pixel_size": 2, "unit": "um"}
    options |= {"paganin": 100, "energy": 20, "propagation_distance": 0.01}
    source = Watched(counts)
    seen = dtomo.preview(source, **options)
    full = dtomo.reconstruct(counts, method="fbp", **options)
    assert relative(seen.images["fbp"], np.asarray(full.x[seen.row])) < 0.005
    assert len(source.rows) < 40


@pytest.mark.slow
def test_a_cone_shows_the_slice_that_is_level_with_its_source():
    cone = dtomo.ConeBeam(np.arange(0, 360, 6), (21, 48), source_to_axis=150, source_to_detector=300, pixel_size=2)
    b = foam_scan(cone)
    seen = dtomo.preview(b, geometry=cone)
    assert relative(seen.images["tv"], np.asarray(dtomo.reconstruct(b, geometry=cone, method="tv").x[10])) < 0.06
    with pytest.raises(dtomo.DtomoError, match="level with"):
        dtomo.preview(b, geometry=cone, slice=3)


@pytest.mark.slow
def test_the_command_that_it_prints_runs(tmp_path):
    np.save(tmp_path / "my scan.npy", foam_scan(GEOMETRY))

    def run(*words):
        done = subprocess.run([sys.executable, "-m", "dtomo", *words, "--json"], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    seen = run("preview", "my scan.npy", "--angles=-90:90", "--rows", "1:4", "--no-pad", "--smoothing", "2")
    assert (tmp_path / "my scan-preview.png").exists()
    full = run(*shlex.split(seen["command"])[1:])
    assert (full["method"], full["shape"]) == ("tv", [3, 48, 48])
    assert full["iterations"] == seen["panels"][2]["iterations"]


def test_python_values_are_spelt_as_flags_or_else_as_a_call():
    given = {"rows": (2, None), "volume_shape": (8, 8), "remove_rings": True, "vary": "center"}
    assert command_for("a.zarr", given) == (
        "dtomo reconstruct a.zarr a-volume.zarr --rows 2: --volume-shape 8,8 --remove-rings"
    )
    assert command_for("a.h5", {"angles": np.arange(3)}) == "dtomo.reconstruct('a.h5', 'a.zarr', angles=angles)"


@pytest.mark.slow
def test_it_reports_the_findings(random):
    counts = 2000 * np.exp(-foam_scan(GEOMETRY)) * random.uniform(0.8, 1.2, (45, 1, 1))
    seen = dtomo.preview(counts, angles="0:180", flats=2000, vary="center")
    assert [(finding["cause"], finding["mended"]) for finding in seen.findings] == [("beam-level", True)]
    assert any("flickers" in notice for notice in seen.notices)
