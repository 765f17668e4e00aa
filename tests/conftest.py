import os
import shutil
import sys
import uuid
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from dtomo.cli.main import main
from tests.support import two_workers

settings.register_profile("quick", max_examples=12, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

OF_PICTURES = {"plot", "cli", "store", "service", "test_manual", "test_notebooks"}  # folders and files of tests
QUIET = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


@pytest.fixture(scope="session")
def reference():
    """The folder of real scans and reference runs."""
    if not (folder := os.environ.get("DTOMO_REFERENCE_DIR")):
        pytest.skip("DTOMO_REFERENCE_DIR is not set")
    return Path(folder)


@pytest.fixture(autouse=True)
def blank_pictures(request, monkeypatch):
    """Drawing a run's picture takes longer than a small run. Tests of the numbers get an empty figure instead."""
    if request.path.stem in OF_PICTURES or request.path.parent.name in OF_PICTURES:
        return
    from matplotlib.figure import Figure

    monkeypatch.setattr("dtomo.plot.reports.reconstruction_report", lambda *_: Figure((0.1, 0.1)))


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path_factory, monkeypatch):
    """So that no service that a test starts finds the jobs of another, or those of the user."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / f"state-{uuid.uuid4().hex}"))


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def client():
    """Two worker processes. It is not the default client, so other tests keep to threads."""
    with two_workers() as client:
        yield client


@pytest.fixture
def call(monkeypatch, capsys, tmp_path):
    """The command in this process and in `tmp_path`: its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["dtomo", *map(str, arguments)])
        with pytest.raises(SystemExit) as leaving:
            main()
        return leaving.value.code, *capsys.readouterr()

    return run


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
