"""A run is cut off at every step that touches the disk, and then resumed.

The output is checked in every state that a crash can leave. To resume from each takes some minutes, so by default
that is done for a few of them, and with DTOMO_EVERY_CRASH=1 for all.
"""

import os
import re
import sys
from unittest.mock import patch

import dask
import numpy as np
import pytest
import zarr

import dtomo
from dtomo.store import files, header, outputs, replacing, syncing
from tests.store.disks import WatchedDisk, disk_with_room, essence_of, restore, state_of
from tests.support import sparse_system, unlike_slices, write_exchange

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="the imitation reads /proc")]
EVERY_CRASH = bool(os.environ.get("DTOMO_EVERY_CRASH"))
ANGLES = np.arange(24) * 7.5
SCAN_OPTIONS = {"center": 15.5, "block_slices": 1}
TWO_STEPS = {"stop": None, "max_iterations": 2}


def in_memory(scan, out, **options):
    dtomo.reconstruct(scan, out, **{"method": "cgls"} | TWO_STEPS | SCAN_OPTIONS | options)


def streaming(scan, out, **options):
    in_memory(scan, out, streaming=True, **options)


def slab_by_slab(scan, out, **options):
    with patch("dtomo.pipeline.solving.slabs.slab_plans.LARGEST_HELD_STATE", 0):
        in_memory(scan, out, **options)


def in_one_pass(scan, out, **options):
    dtomo.reconstruct(scan, out, method="fbp", **SCAN_OPTIONS | options)


def sampling(scan, out, **options):
    dtomo.sample_scan(scan, out, samples=4, center=15.5, noise_precision=1e4, prior_precision=1e3, **options)


def solving(scan, out, **options):
    dtomo.solve(*sparse_system(), output=out, **TWO_STEPS | options)


WAYS = [in_memory, streaming, slab_by_slab, in_one_pass, solving]
if EVERY_CRASH:
    WAYS.append(sampling)  # which takes as long as all the others


@pytest.fixture
def scan(tmp_path):
    return write_exchange(tmp_path / "scan.h5", unlike_slices(2, 32, ANGLES) / 4, ANGLES)


@pytest.fixture
def disk(tmp_path, monkeypatch):
    monkeypatch.setattr("dtomo.driver.checkpoints.WORK_BETWEEN", 0)  # a checkpoint after every step
    monkeypatch.setattr("dtomo.store.locking.RENEW_SECONDS", 1000)
    monkeypatch.setattr(
        "dtomo.plot.style.png_of", lambda _: outputs.PICTURE_MARK
    )  # drawing would take most of the time
    monkeypatch.setattr("dtomo.plot.reports.reconstruction_report", lambda *_, **__: None)
    monkeypatch.setattr("dtomo.plot.images.mean_and_std", lambda *_: None)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    (tmp_path / "disk").mkdir()
    with dask.config.set(num_workers=1):
        yield tmp_path / "disk"


def content_of(out):
    """Its arrays as Zarr itself reads them, or None unless it says that it is complete."""
    stored = header.peek(str(out))
    if not stored or not stored["complete"]:
        return None
    paths = [path.parent for path in out.glob("[!.]*/**/zarr.json") if '"array"' in path.read_text()]
    return {str(path.relative_to(out)): zarr.open_array(path, mode="r")[...].tobytes() for path in paths}


def outputs_among(watched):
    """Each state of the output, once. A replacement counts only when the output's header points to it."""
    found = {}
    for state in watched.states.values():
        is_moving = b'"arriving"' in state.get("out.zarr/zarr.json", b"")
        seen = r"out\.zarr(/.*)?" if is_moving else r"out\.zarr(/[^.].*)?"
        output = {name: content for name, content in state.items() if re.fullmatch(seen, name)}
        found[frozenset(output.items())] = output
    return found.values()


def states_to_try(watched, most):
    """States that differ only in blocks which no checkpoint names count as one."""
    distinct = {}
    for state in watched.states.values():
        checkpoint = (state.get("out.zarr.scratch/checkpoint.json") or b"").decode()
        generations = {name: re.search(r"scratch/(?:blocks|constants)/(\w+)", name) for name in state}
        loose = {name for name, found in generations.items() if found and found[1] not in checkpoint}
        distinct[essence_of({name: content for name, content in state.items() if name not in loose})] = state
    states = list(distinct.values())
    if EVERY_CRASH:
        return states
    return states[:: 1 + len(states) // most]


@pytest.mark.timeout(3000 if EVERY_CRASH else 300)
@pytest.mark.parametrize(("run", "overwrite"), [*((run, True) for run in WAYS), (slab_by_slab, False)])
def test_after_any_crash_the_output_is_whole_or_says_so_and_the_run_resumes(scan, disk, run, overwrite):
    out = disk / "out.zarr"
    old = None
    if overwrite:
        in_memory(scan, out, max_iterations=1, center=14.0)
        (out / "notes.txt").write_text("mine")
        old = content_of(out)
    with WatchedDisk(disk).watching() as watched:
        run(scan, out, overwrite=overwrite)
    new = content_of(out)
    assert new and new != old
    assert len(watched.states) > 30
    assert any("scratch/slabs/" in name for state in watched.states.values() for name in state) or run != slab_by_slab

    for state in outputs_among(watched):
        restore(disk, state)
        replacing.settle(str(out))
        assert content_of(out) in (old, new)

    for state in states_to_try(watched, most=4):
        restore(disk, state)
        has_left_a_trace = not overwrite or "out.zarr.scratch/zarr.json" in state or content_of(out) != old
        run(scan, out, resume=has_left_a_trace, overwrite=not has_left_a_trace)
        assert content_of(out) == new
        assert not [name for name in state_of(disk) if ".scratch" in name or ".dtomo-replacement" in name]
        assert not any("starts again" in notice for notice in header.peek(str(out))["summary"]["notices"])
        assert (out / "notes.txt").exists() == overwrite


def test_a_header_that_is_left_in_both_places_is_no_new_replacement(scan, disk):
    out = disk / "out.zarr"
    in_one_pass(scan, out)
    wanted = content_of(out)
    files.write_bytes(f"{replacing.folder_in(str(out))}/zarr.json", (out / "zarr.json").read_bytes())
    in_one_pass(scan, out, resume=True)
    assert content_of(out) == wanted


def test_a_matrix_is_replaced_whole_or_not_at_all(disk):
    out = disk / "A.zarr"
    dtomo.save_matrix(dtomo.matrix(np.eye(4), block_rows=2), out)
    with WatchedDisk(disk).watching() as watched:
        dtomo.save_matrix(2 * np.eye(4), out, overwrite=True)
    traces = set()
    for state in watched.states.values():
        restore(disk, state)
        replacing.settle(str(out))
        traces.add(dtomo.matrix(out).to_scipy().trace())
    assert traces == {4, 8}


def test_the_imitation_finds_out_a_run_that_does_not_sync(scan, disk, monkeypatch):
    monkeypatch.setattr("dtomo.store.syncing.sync_file", sync_only_headers)
    with WatchedDisk(disk).watching() as watched:
        in_one_pass(scan, disk / "out.zarr")
    complete = [
        state for state in watched.states.values() if b'"complete": true' in state.get("out.zarr/zarr.json", b"")
    ]
    assert any(not any(state.get("out.zarr/0/c/0/0/0", b"")) for state in complete)


def sync_only_headers(path, sync_file=syncing.sync_file):
    if ".json" in path:
        sync_file(path)


@pytest.mark.timeout(3000 if EVERY_CRASH else 300)
@pytest.mark.parametrize("run", [in_memory, streaming, slab_by_slab, solving])
def test_a_full_disk_is_a_clear_error_and_the_run_resumes(scan, disk, run):
    out = disk / "out.zarr"
    with disk_with_room(disk, 10**6) as all_writes:
        run(scan, out)
    wanted = content_of(out)
    stride = 1 if EVERY_CRASH else 1 + len(all_writes) // 3
    for writes in range(len(all_writes) - 1, -1, -stride):
        restore(disk, {})
        with disk_with_room(disk, writes), pytest.raises(dtomo.DtomoError, match=r"disk is full.*--resume"):
            run(scan, out)
        assert content_of(out) is None
        run(scan, out, resume=True)
        assert content_of(out) == wanted
