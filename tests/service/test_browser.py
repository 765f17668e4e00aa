"""The dashboard's page and a job's card in a real browser."""

import os
import shutil
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from distributed import Client

import dtomo
from tests.support import unlike_slices, wait_until, write_exchange

pytestmark = pytest.mark.slow
ENDLESS = {"method": "sirt", "relaxation": 0.01, "stop": None, "max_iterations": 10**6}
QUIET = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


@pytest.fixture
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in (
        *QUIET.split(),
        "window-size=1200,900",
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *["no-sandbox"] * (os.geteuid() == 0),
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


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
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy, ThreadPoolExecutor(1) as pool:
        pool.submit(proxy.serve_forever)
        try:
            browser.get(f"http://127.0.0.1:{proxy.server_port}/proxy/8787/dtomo")
            watch_the_curve_grow(browser)
            browser.save_screenshot(tmp_path / "dashboard.png")
            assert scan.name in browser.execute_script("return document.body.innerText")
            assert browser.execute_script("return window.struck") is None
        finally:
            proxy.shutdown()
            job.cancel()
    with pytest.raises(urllib.error.HTTPError, match=r"40[35]"):
        urllib.request.urlopen(f"{base}/dtomo", data=b"")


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
