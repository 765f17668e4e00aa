import re
import signal
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import dtomo
from dtomo import analysis, plot, problems
from dtomo.driver import loop
from tests.driver.test_resuming import A, B
from tests.support import unlike_slices, write_exchange

P = problems.deblurring(16).with_noise(0.02)


def test_curves_show_the_numbers_of_the_run():
    result = dtomo.solve(P.A, P.b, truth=P.x)
    residual, level = plot.convergence(result).axes[0].lines
    np.testing.assert_array_equal(residual.get_ydata(), result.history["residual_norm"])
    assert level.get_ydata()[0] == result.noise_norm
    assert plot.semi_convergence(result).axes[0].lines[1].get_ydata()[0] == result.history["error"].min()
    white = plot.ncp(np.random.default_rng(0).standard_normal(4000)).axes[0].lines[0]
    assert abs(white.get_xdata() - white.get_ydata()).max() < 0.05


def test_every_picture_renders():
    posterior, (values, along) = dtomo.sample(P.A, P.b, samples=16), analysis.picard(P.A, P.b)
    figures = [
        *(plot.slices(x) for x in (P.x[0], P.x, problems.shepp_logan((12, 12, 12)))),
        plot.picard(values, along),
        plot.filter_factors(values, {"tikhonov": values**2 / (values**2 + 0.01)}),
        plot.blocks(A),
        plot.uncertainty(posterior),
        plot.chains(posterior),
    ]
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)


def test_cards_have_pictures_and_keep_names_as_text(tmp_path):
    scan = dtomo.open_scan(write_exchange(tmp_path / "<script>$x^.h5", unlike_slices(2)))
    shown = (
        scan,
        dtomo.projector(scan.geometry),
        dtomo.reconstruct(scan, tmp_path / "<script>.zarr"),
        dtomo.sample(P.A, P.b, samples=16),
        dtomo.solve(A, B),
    )
    cards = [thing._repr_html_() for thing in shown]
    assert all("data:image/png" in card and "<script>" not in card for card in cards)
    assert "&lt;script&gt;" in cards[0]


def test_the_viewer_loads_only_the_slice_shown():
    pytest.importorskip("ipywidgets")
    loaded = []

    class Volume:
        shape = (100, 8, 8)

        def __getitem__(self, index):
            loaded.append(index)
            return np.eye(8)

    plot.viewer(Volume()).children[0].value = 7
    assert loaded == [50, 7]


def test_interrupting_a_cell_returns_the_iterate_and_can_be_resumed(tmp_path, monkeypatch):
    advance, options = loop._Run.advance, {"stop": None, "max_iterations": 9}

    def interrupting(self):
        advance(self)
        if self.control.iteration == 4:
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit "ignore"
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
        patch.setattr(loop._Run, "advance", interrupting)
        stopped = dtomo.solve(A, B, output=tmp_path / "x.zarr", **options)
    assert (stopped.stop_reason, stopped.iterations) == ("stopped", 4)
    np.testing.assert_array_equal(stopped.x, dtomo.solve(A, B, stop=None, max_iterations=4).x)
    np.testing.assert_array_equal(
        dtomo.solve(A, B, output=tmp_path / "x.zarr", resume=True, **options).x, dtomo.solve(A, B, **options).x
    )


def test_no_type_of_a_higher_layer_is_named():
    """import-linter passes over the imports that only a type checker sees."""
    sources = "".join(path.read_text() for path in Path(dtomo.plot.__file__).parent.glob("*.py"))
    imported = set(re.findall(r"from dtomo\.(\w+)", sources))
    assert imported == {"array_types", "errors", "legibility", "options", "plot", "store"}
