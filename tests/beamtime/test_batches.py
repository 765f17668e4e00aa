import csv
import json
import os
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import dtomo
from dtomo.api.batches import looking
from dtomo.api.batches.entries import flags_in
from tests.beamtime.samples import FLAT, HALF_TURN, counts, small_scan, small_sinogram, write
from tests.support import command_line, wait_until

ODD_NAME = "=1+1 <img src=x onerror=alert(1)> é&#"
SWMR_WRITER = """
import os, sys, h5py
with h5py.File(sys.argv[1]) as whole:
    file = h5py.File(sys.argv[2], "w", libver="latest")
    for name in ("data_white", "theta"):
        file[f"exchange/{name}"] = whole[f"exchange/{name}"][...]
    frames = whole["exchange/data"][...]
data = file.create_dataset("exchange/data", data=frames[:20], maxshape=frames.shape, chunks=True)
file.swmr_mode = True
for count in (20, len(frames)):
    data.resize(count, axis=0)
    data[...] = frames[:count]
    file.flush()
    print(count, flush=True)
    input()
os._exit(0)
"""


def by_name(entries, *keys):
    return {entry["name"]: tuple(entry[key] for key in keys) if len(keys) > 1 else entry[keys[0]] for entry in entries}


def rows_of(folder):
    path = folder / "summary.csv"
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines())) if path.exists() else []


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """A batch that has run: its folder, and what it returned."""
    folder = tmp_path_factory.mktemp("night")
    small_scan(folder / "raw/a.h5")
    write(folder / f"raw/{ODD_NAME}.h5", 2 * small_sinogram(1))
    half_blank = small_sinogram(2)
    half_blank[34:] = 30
    write(folder / "raw/blank.h5", half_blank)
    (folder / "raw/cut.h5").write_bytes((folder / "raw/a.h5").read_bytes()[:3000])
    return folder, dtomo.batch(folder / "raw", folder / "out", method="fbp")


def test_a_scan_that_fails_does_not_stop_the_others(night):
    folder, entries = night
    assert by_name(entries, "status") == {"a": "ok", ODD_NAME: "ok", "blank": "suspect", "cut": "failed"}
    np.testing.assert_array_equal(
        zarr.open_array(folder / "out/a.zarr/0"), dtomo.reconstruct(folder / "raw/a.h5", method="fbp").x
    )
    suspect, failed, odd, _ = rows_of(folder / "out")
    assert (suspect["name"], "views 34 to 59" in suspect["reason"], "--" in suspect["flag"]) == ("blank", True, True)
    assert (failed["name"], "truncated" in failed["reason"]) == ("cut", True)
    assert odd["name"] == f"'{ODD_NAME}"


@pytest.mark.slow
def test_the_sheet_in_a_browser(night, browser):
    folder, _ = night
    browser.get((folder / "out/index.html").as_uri())
    names = [element.text for element in browser.find_elements("css selector", ".name")]
    assert names == ["blank", "cut", ODD_NAME, "a"]
    middles = browser.execute_script(
        """return [...document.images].map(image => {
          const context = new OffscreenCanvas(48, 48).getContext('2d');
          context.drawImage(image, 0, 0, 48, 48);
          const reds = context.getImageData(12, 12, 24, 24).data.filter((_, place) => place % 4 == 0);
          return reds.sort()[reds.length / 2] - context.getImageData(3, 24, 1, 1).data[0];
        })"""
    )
    assert len(middles) == 3
    assert middles[1] == pytest.approx(2 * middles[2], rel=0.2)  # as the values are, on one grey scale
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    browser.find_elements("css selector", "a")[1].click()
    assert browser.execute_script("return document.images[0].naturalWidth") > 0


@pytest.mark.slow
def test_run_again_it_does_only_what_is_left_or_has_changed(tmp_path):
    for name in ("kept", "changed", "lost", "interrupted", "by_hand"):
        small_scan(tmp_path / f"raw/{name}.h5")
    (tmp_path / "raw/failed.h5").write_text("not yet")
    (tmp_path / "recipe.toml").write_text('method = "sirt"\nmax-iterations = 3')

    def batch(**options):
        entries = dtomo.batch(f"{tmp_path}/raw/*.h5", tmp_path / "out", recipe=tmp_path / "recipe.toml", **options)
        return {name for name, action in by_name(entries, "action").items() if action != "kept"}

    with pytest.raises(ZeroDivisionError):
        dtomo.reconstruct(tmp_path / "raw/interrupted.h5", tmp_path / "out/interrupted.zarr", callback=lambda _: 1 / 0)
    dtomo.reconstruct(tmp_path / "raw/by_hand.h5", tmp_path / "out/by_hand.zarr", method="fbp")
    assert batch() == {"kept", "changed", "lost", "interrupted", "failed"}
    small_scan(tmp_path / "raw/changed.h5", off_the_middle=-2)
    small_scan(tmp_path / "raw/failed.h5")
    shutil.rmtree(tmp_path / "out/lost.zarr")
    assert batch() == {"changed", "lost", "failed"}
    assert float(by_name(rows_of(tmp_path / "out"), "center")["changed"]) == pytest.approx(21.5, abs=0.1)
    assert batch(workers=1) == set()
    assert batch(dry_run=True, bin=2) == {"kept", "changed", "lost", "interrupted", "failed"}
    with (tmp_path / "recipe.toml").open("a") as recipe:
        recipe.write("\n[scans.lost]\ncenter = 25")
    assert batch(dry_run=True) == {"lost"}


def test_what_counts_as_a_scan_and_what_it_is_called(tmp_path):
    raw = tmp_path / "raw"
    for name in ("day1/scan.h5", "day2/scan.h5", "white_oak.nxs", "white_oak.h5"):
        small_scan(raw / name)
    with h5py.File(raw / "beam.h5", "w") as file:
        file["exchange/data_white"] = np.full((2, 4, 48), FLAT)
    small_scan(raw / "frames.hdf")
    with h5py.File(raw / "master.nxs", "w") as file:
        file["exchange"] = h5py.ExternalLink("frames.hdf", "exchange")
    frames = counts(small_sinogram())
    for folder, count in (("bone/projections", 10), ("bone/flats", 9)):
        (raw / folder).mkdir(parents=True)
        for number in range(count):
            tifffile.imwrite(raw / folder / f"image_{number}.tif", frames[number])
    tifffile.imwrite(raw / "stack.tif", frames)
    np.save(raw / "angles.npy", HALF_TURN)
    (raw / "notes.txt").write_text("Beam down at three.")
    names = by_name(dtomo.batch(raw, raw / "out", dry_run=True), "scan")
    assert names.keys() == {"day1_scan", "day2_scan", "white_oak", "white_oak_nxs", "master", "bone", "stack"}
    assert not (raw / "out").exists()


def test_another_scans_volume_and_a_users_page_are_not_replaced(night, tmp_path):
    out = shutil.copytree(night[0] / "out", tmp_path / "out")
    assert by_name(dtomo.batch(small_scan(tmp_path / "more/a.h5"), out, dry_run=True), "name").keys() == {"more_a"}
    (out / "index.html").write_text("<p>Mine")
    with pytest.raises(dtomo.DtomoError, match=r"index\.html exists, and dtomo did not write it"):
        dtomo.batch(tmp_path / "more", out)
    with pytest.raises(dtomo.DtomoError, match="is a file"):
        dtomo.batch(tmp_path / "more", tmp_path / "more/a.h5")
    with pytest.raises(dtomo.DtomoError, match="Unknown method"):
        dtomo.batch(tmp_path / "more", tmp_path / "new", method="vt")


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("Give --align to undo that. --no-mend turns that off.", "--align"),
        ("Give --roll -1.5, with --center 20.1 or with none.", "--roll -1.5, --center 20.1"),
        (
            "Give a file with --angles, or a range, as in --angles 0:180 (add --endpoint if so).",
            "--angles 0:180, --endpoint",
        ),
        ("/data/a--bin is cut short. Check --flats and the rest.", "--flats"),
    ],
)
def test_the_flags_that_a_message_names(text, flags):
    assert flags_in(text) == flags


@pytest.fixture
def swmr_writer(tmp_path):
    """It has written a third of raw/live.h5. Each line has it go on, first to the end and then to its death."""
    (tmp_path / "raw").mkdir()
    command = [sys.executable, "-c", SWMR_WRITER, small_scan(tmp_path / "whole.h5"), tmp_path / "raw/live.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as writer:
        writer.stdout.readline()
        yield writer
        writer.kill()


def test_a_file_in_swmr_mode_opens_and_is_waited_for(swmr_writer, tmp_path, monkeypatch):
    monkeypatch.setattr(looking, "SETTLING_SECONDS", 0)
    live = str(tmp_path / "raw/live.h5")
    assert not looking.Arrival(live).is_complete(looking.look_at(live, {}))
    wanted = dtomo.open_scan(tmp_path / "whole.h5").sinogram
    swmr_writer.stdin.write(b"\n")
    swmr_writer.stdout.readline()
    np.testing.assert_array_equal(dtomo.open_scan(live).sinogram, wanted)
    swmr_writer.communicate(b"\n")
    np.testing.assert_array_equal(dtomo.open_scan(live).sinogram, wanted)
    assert looking.Arrival(live, changed_at=-1e9).is_complete(looking.look_at(live, {}))


@pytest.mark.slow
def test_a_watch_takes_scans_once_they_are_whole(tmp_path):
    whole = small_scan(tmp_path / "whole.h5").read_bytes()
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/slow.h5").write_bytes(whole[:5000])
    (tmp_path / "raw/first.h5").write_bytes(whole)
    command = command_line("batch", "raw", "out", "--watch", "--method", "fbp", "--json")
    hearing_ctrl_c = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, **hearing_ctrl_c) as batch:
        try:
            wait_until(lambda: by_name(rows_of(tmp_path / "out"), "status") == {"first": "ok", "slow": "waiting"})
            (tmp_path / "raw/slow.h5").write_bytes(whole)
            (tmp_path / "raw/late.h5").write_bytes(whole)
            wait_until(lambda: [row["status"] for row in rows_of(tmp_path / "out")] == ["ok"] * 3)
        finally:
            os.killpg(batch.pid, signal.SIGINT)
        assert json.loads(batch.stdout.read())["ok"] == 3
    assert batch.returncode == 0


@pytest.mark.slow
def test_on_a_scheduler_the_exit_status_tells_of_a_failure(night, client, call):
    status, out, _ = call("batch", night[0] / "raw", "out", "--scheduler", client.scheduler.address, "--json")
    assert (status, json.loads(out)["failed"], json.loads(out)["ok"]) == (1, 1, 2)
