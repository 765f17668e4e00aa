"""The dashboard's page and a job's card in a real browser."""

import io
import os
import socket
import subprocess
import sys
import urllib.error
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import zarr
from distributed import Client
from matplotlib.image import imread

import dtomo
from dtomo.pipeline.solving.slabs import slab_plans
from dtomo.plot.cards import card, curve_tag
from dtomo.service.dashboard import page_address
from tests.support import unlike_slices, wait_until, write_exchange

pytestmark = pytest.mark.slow
ENDLESS = {"method": "sirt", "relaxation": 0.01, "stop": None, "max_iterations": 10**6}
# The labels that reach out of their drawing, and whatever reaches out of its card.
CLIPPED = """
const outside = (part, whole) => {
  const [inner, outer] = [part, whole].map(element => element.getBoundingClientRect());
  return inner.left < outer.left || inner.right > outer.right || inner.top < outer.top || inner.bottom > outer.bottom;
};
return [
  ...[...document.querySelectorAll('svg text')].filter(label => outside(label, label.closest('svg'))),
  ...[...document.querySelectorAll('.dtomo-card *')].filter(part => outside(part, part.closest('.dtomo-card'))),
].map(part => part.textContent);
"""


def watch_the_curve_grow(browser):
    def points():
        return browser.execute_script("return document.querySelector('.dtomo-curve')?.points.length ?? 0")

    first = wait_until(points, 150)
    assert wait_until(lambda: points() > first + 2)
    assert wait_until(lambda: browser.execute_script("return document.querySelector('.dtomo-card img')?.naturalWidth"))


def test_the_page_is_live_behind_a_prefix_and_shows_names_as_text(browser, client, tmp_path):
    base = client.dashboard_link.removesuffix("/status")

    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            with urllib.request.urlopen(base + self.path.removeprefix("/proxy/8787")) as answer:
                self.send_response(200 if self.path.startswith("/proxy/8787/") else 404)
                self.send_header("Content-Type", answer.headers["Content-Type"])
                self.end_headers()
                self.wfile.write(answer.read())

    scan = write_exchange(tmp_path / "<img src=x onerror=window.struck=1>.h5", unlike_slices(2))
    job = dtomo.submit(scan, tmp_path / "out.zarr", client=client, **ENDLESS)
    wait_until(lambda: job.status().iteration > 1)
    with urllib.request.urlopen(f"{base}/dtomo") as first_look:
        has_a_picture_at_once = b'alt="the middle slice"' in first_look.read()
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy, ThreadPoolExecutor(1) as pool:
        pool.submit(proxy.serve_forever)
        try:
            browser.get(f"http://127.0.0.1:{proxy.server_port}/proxy/8787/dtomo")
            watch_the_curve_grow(browser)
            browser.save_screenshot(tmp_path / "dashboard.png")
            assert has_a_picture_at_once
            assert scan.name in browser.execute_script("return document.body.innerText")
            assert browser.execute_script("return window.struck") is None
        finally:
            proxy.shutdown()
            job.cancel()
    with pytest.raises(urllib.error.HTTPError, match=r"40[35]"):
        urllib.request.urlopen(f"{base}/dtomo", data=b"")


def test_jobs_that_nobody_watched_have_their_picture_and_their_findings(browser, tmp_path, monkeypatch):
    flicker = np.random.default_rng(0).uniform(-0.2, 0.2, (len(unlike_slices(1)), 1, 1))
    faulty = write_exchange(tmp_path / "flickering.h5", unlike_slices(4) + flicker)
    sound = write_exchange(tmp_path / "sound.h5", unlike_slices(4))
    with Client(processes=False, dashboard_address="127.0.0.1:0", set_as_default=False) as client:
        dtomo.submit(faulty, tmp_path / "fbp.zarr", method="fbp", client=client).result()
        dtomo.submit(sound, tmp_path / "cgls.zarr", client=client).result()
        monkeypatch.setattr(slab_plans, "LARGEST_HELD_STATE", 0)
        by_slabs = dtomo.submit(sound, tmp_path / "slabs.zarr", block_slices=1, client=client).result()
        assert by_slabs.record["plan"]["way"] == "slab by slab"

        browser.get(page_address(client))
        browser.set_window_size(1200, 1700)
        browser.save_screenshot(tmp_path / "unwatched.png")
        cards = browser.execute_script(
            "return [...document.querySelectorAll('.dtomo-card')]"
            ".map(card => [card.innerText, card.querySelector('img').src])"
        )
        assert browser.execute_script(CLIPPED) == []

    for (_, source), name in zip(cards, ("slabs", "cgls", "fbp"), strict=True):
        with urllib.request.urlopen(source) as inline:
            shown = imread(io.BytesIO(inline.read()))[..., 0]
        middle = zarr.open_array(tmp_path / f"{name}.zarr/0")[2]
        assert np.corrcoef(shown.ravel(), middle.ravel())[0, 1] > 0.99
    assert ["no fault found" in text for text, _ in cards] == [True, True, False]
    assert "beam-level\nCorrected: " in cards[2][0]
    assert cards[2][0].count("Corrected: ") == 1


def test_no_label_is_clipped_and_a_finding_is_text(browser):
    markup = "<img src=x onerror=window.struck=1>"
    curves = [
        curve_tag([(1, 8.88e300), (100_000, 8.88e-300)], None),
        curve_tag([(1, 5.0), (2, 4.0)], level=88_888.0),  # the noise level lies above all
        curve_tag([(1, 0.000888)], level=0.000888),
    ]
    page = card("long" * 80, {"Output": "long" * 80}, curves, [markup], findings={markup: markup})
    browser.get("data:text/html;charset=utf-8," + urllib.parse.quote(f"<!doctype html>{page}"))
    for width in 1000, 300:
        browser.execute_script(f"document.body.style.width = '{width}px'")
        assert browser.execute_script(CLIPPED) == []
    assert browser.execute_script("return document.body.innerText").count(markup) == 2
    assert browser.execute_script("return [document.images.length, window.struck]") == [0, None]


def test_jobs_run_without_the_page(tmp_path, monkeypatch):
    monkeypatch.setattr("dtomo.service.dashboard.add_page", lambda *_: 1 / 0)
    with Client(processes=False, dashboard_address="127.0.0.1:0", set_as_default=False) as client:
        assert dtomo.jobs(client) == {}
        assert dtomo.reconstruct(unlike_slices(2), angles="0:180", client=client).iterations > 0


def test_a_card_is_live_in_jupyter_while_the_kernel_is_free(browser, client, tmp_path):
    nbformat, _ = pytest.importorskip("nbformat"), pytest.importorskip("notebook")
    write_exchange(tmp_path / "scan.h5", unlike_slices(2))
    cells = (
        f"import dtomo\ndtomo.submit('scan.h5', 'out.zarr', scheduler={client.scheduler.address!r}, **{ENDLESS})",
        "print('the kernel', 'is free')",
    )
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)], metadata=kernel),
        tmp_path / "live.ipynb",
    )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    token, home = (
        os.urandom(12).hex(),
        {f"JUPYTER_{name}_DIR": str(tmp_path / ".jupyter") for name in ("CONFIG", "DATA", "RUNTIME")},
    )
    flags = (
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        f"--port={port}",
        "--expose-app-in-browser",
        f"--IdentityProvider.token={token}",
    )
    server = subprocess.Popen([sys.executable, "-m", "notebook", *flags], cwd=tmp_path, env=os.environ | home)
    try:
        wait_until(lambda: list(tmp_path.glob(".jupyter/jpserver-*.json")))
        browser.get(f"http://127.0.0.1:{port}/notebooks/live.ipynb?token={token}")
        status = "return window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status"
        wait_until(lambda: browser.execute_script(status) == "idle")
        browser.execute_script("window.jupyterapp.commands.execute('notebook:run-all-cells')")
        watch_the_curve_grow(browser)
        browser.save_screenshot(tmp_path / "jupyter.png")
        assert "the kernel is free" in browser.execute_script("return document.body.innerText")
    finally:
        server.terminate()
        server.wait(60)
        for job in dtomo.jobs(client).values():
            job.cancel()
