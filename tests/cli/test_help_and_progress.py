import re
import threading
from dataclasses import replace

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import dtomo
from dtomo.api.requests.scan_requests import reconstruct_request
from dtomo.cli import progress
from dtomo.cli.main import app
from dtomo.driver.control import Control
from dtomo.pipeline.session import Session
from dtomo.pipeline.solving.slabs import gauges
from dtomo.service.status import status_of
from dtomo.store import files
from tests.pipeline.test_slabs import BALLS, KIB, room_for
from tests.support import ball_projections


def sections_of(command):
    page = CliRunner().invoke(app, [command, "--help"]).output
    _, *parts = re.split(r"^(\S.*):$", page, flags=re.MULTILINE)
    return {
        heading: re.findall(r"^  (?:-h, )?(--[\w-]+)", text, re.MULTILINE)
        for heading, text in zip(parts[::2], parts[1::2], strict=True)
    }


def test_the_help_begins_with_a_dozen_flags_and_has_a_section_for_each_other():
    sections = sections_of("reconstruct")
    usual = sections[list(sections)[1]]
    assert len(usual) == 12
    assert {"--center", "--method", "--flats"} <= set(usual)
    assert "Of this command" not in sections


@pytest.mark.parametrize("name", get_command(app).commands)
def test_the_help_shows_each_flag_once_but_for_one_that_cannot_apply(name):
    flags = [flag for option in get_command(app).commands[name].params for flag in option.opts if flag[:2] == "--"]
    shown = [flag for flags in sections_of(name).values() for flag in flags]
    hidden = ["--preconditioner"] * (name in ("reconstruct", "batch", "submit"))
    assert sorted(shown + hidden) == sorted([*flags, "--help"])


def status_now(control):
    return status_of(control, id="", name="", method="tv", output=None, state="running")


def test_a_log_gets_a_line_only_when_there_is_news(capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", -1)
    monkeypatch.setattr(progress, "SHORTEST_SPAN_SECONDS", 0)
    status = status_now(Control(stage="solving", slabs=(0, 2)))
    with progress.ProgressDisplay() as display:
        for share in (0, 0, 0.2, 0.2, 0.2, 0.4):
            display.on_status(replace(status, share=share))
    assert re.findall(r"(\d+)% done", capsys.readouterr().err) == ["0", "20", "40"]

    with progress.ProgressDisplay() as display:
        for seconds in (60, 65, 70):
            display.on_status(replace(status, trouble=f"no progress for {seconds} s"))
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize(("is_cone", "room"), [(False, 2500), (True, 6000)])
def test_progress_shows_inside_a_slab(is_cone, room, tmp_path, monkeypatch):
    geometry = dtomo.ParallelBeam(range(0, 180, 3), (48, 40), center=19.5)
    if is_cone:
        geometry = dtomo.ConeBeam(range(0, 360, 4), (48, 40), source_to_axis=200, source_to_detector=400, pixel_size=2)
    scan = ball_projections(BALLS, geometry.vectors(), geometry.detector_shape, is_cone)
    control = Control()
    is_seen = threading.Event()
    write = files.write_into_folder

    def write_and_wait(location, *parts, **options):
        """A slab stands still at its first mark, until the driver has seen that."""
        write(location, *parts, **options)
        for _ in range(200 * ("@" in location and not is_seen.is_set())):
            status = status_now(control)
            if status.slabs[0] == 0 and status.share > 0:
                is_seen.set()
            if is_seen.wait(0.05):
                break

    monkeypatch.setattr(gauges, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(files, "write_into_folder", write_and_wait)
    options = {"geometry": geometry, "method": "tv", "rounds": 1, "strength": 0.01}
    with room_for(room * KIB):
        answer = reconstruct_request(scan, tmp_path / "balls.zarr", options).run_in(Session(control))
    assert answer.summary["plan"]["slabs"] > 1
    assert is_seen.is_set()
    assert not list(tmp_path.rglob("*@*"))
