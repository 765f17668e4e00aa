"""What a run keeps of its scan in scratch. Whichever it is, the slabs must get the same line integrals."""

from dataclasses import replace
from itertools import pairwise
from unittest.mock import patch

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import dtomo
from dtomo.blocks.executors import Threads
from dtomo.pipeline import ingest
from dtomo.pipeline.solving.slabs import slab_tasks
from dtomo.scans.frames import Frames
from tests.support import HALF_TURN, counts_of, noisy, relative, unlike_slices, write_exchange

B = unlike_slices(16, columns=64) / 4
COUNTS = counts_of(B).astype(np.uint16)


def with_counts(path, **dataset_options):
    write_exchange(path, B)
    with h5py.File(path, "r+") as file:
        del file["exchange/data"]
        file.create_dataset("exchange/data", data=COUNTS, **dataset_options)
    return path


def ingested(scan, scratch, budget=40_000):
    ingest.ingest(scan, str(scratch), Threads(), budget)
    return ingest.sinogram_in(str(scratch), scan, ingest.what_is_stored(scan))


def bytes_in(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file() and path.name != "zarr.json")


@pytest.mark.parametrize(
    ("dataset_options", "options", "stored"),
    [
        ({}, {}, "nothing"),
        ({"chunks": (1, 16, 64)}, {"rows": "3:12", "columns": "5:60"}, "nothing"),
        ({"chunks": (90, 1, 64), "compression": "gzip"}, {}, "nothing"),
        ({"chunks": (1, 16, 64), "compression": "gzip"}, {"rows": "3:12", "views": "4:80:3"}, "frames"),
        ({}, {"bin": 2}, "sinogram"),
        ({}, {"roll": 1.0}, "sinogram"),
        ({}, {"remove_rings": True}, "sinogram"),
    ],
)
def test_every_way_gives_the_scans_line_integrals(tmp_path, dataset_options, options, stored):
    scan = dtomo.open_scan(with_counts(tmp_path / "scan.h5", **dataset_options), **options)
    sinogram = ingested(scan, tmp_path / "scratch")
    assert ingest.what_is_stored(scan) == stored
    assert bytes_in(tmp_path / "scratch") <= 1.3 * ingest.stored_bytes(scan)
    if stored != "sinogram":
        assert ingest.stored_bytes(scan) < (0.1 if stored == "nothing" else 1) * COUNTS.nbytes
    wanted = np.asarray(scan.sinogram)
    for region in np.s_[:, :, :], np.s_[7:19, 2:5, 3:11], np.s_[0:5, 6:7]:
        np.testing.assert_array_equal(sinogram[region], wanted[region])


def test_flats_between_the_views_are_mixed_in_every_tile(tmp_path, monkeypatch):
    monkeypatch.setattr("dtomo.scans.scan.TILE_VALUES", 500)
    monkeypatch.setattr("dtomo.scans.corrected_frames.BYTES_AT_ONCE", 1)
    places = [-0.5, 29.5, 59.5, 89.5]
    levels = [9000, 12_000, 8000, 10_000]
    gain = np.linspace(0.8, 1.2, 16 * 64).reshape(16, 64)
    beam = np.interp(np.arange(90), places, levels)[:, None, None] * gain
    scan = dtomo.open_scan(100 + beam * np.exp(-B), angles=HALF_TURN, flats=100 + beam[:1], darks=100)
    series = [(place, [Frames(100 + level * gain[None])]) for place, level in zip(places, levels, strict=True)]
    sinogram = ingested(scan.with_corrections(replace(scan.flat_field, flats=series)), tmp_path)
    np.testing.assert_allclose(sinogram[:, :], B, atol=1e-6)
    np.testing.assert_allclose(sinogram[40:70, 5:9], B[40:70, 5:9], atol=1e-6)


@pytest.mark.parametrize(("compression", "stored"), [(None, "nothing"), ("zlib", "frames")])
def test_a_cones_bands_come_straight_from_plain_images(tmp_path, monkeypatch, compression, stored):
    monkeypatch.setattr("dtomo.scans.readers.images.image_files.WORTH_OPENING_BYTES", 128)
    for number, view in enumerate(COUNTS[:12]):
        tifffile.imwrite(tmp_path / f"view_{number:02d}.tif", view, compression=compression)
    scan = dtomo.open_scan(tmp_path, angles="0:360", flats=20_000, source_to_axis=200, source_to_detector=400)
    assert ingest.what_is_stored(scan) == stored


def by_slabs(scan, output, **options):
    with patch("dtomo.pipeline.solving.slabs.slab_plans.LARGEST_DIRECT_STATE", 0):
        return dtomo.reconstruct(scan, output, method="fbp", block_slices=4, center=31.5, **options)


def test_the_slabs_make_the_smaller_levels(tmp_path):
    shape = 16, 261, 259
    result = by_slabs(with_counts(tmp_path / "scan.h5"), tmp_path / "out.zarr", rows="0:15", volume_shape=shape[1:])
    assert result.record["plan"]["way"] == "slab by slab"
    levels = [level[...] for _, level in sorted(zarr.open_group(tmp_path / "out.zarr", mode="r").arrays())]
    assert [level.shape for level in levels] == [(15, 261, 259), (8, 131, 130), (4, 66, 65)]
    for finer, coarser in pairwise(levels):
        even = np.pad(finer, [(0, length % 2) for length in finer.shape], "edge")
        means = even.reshape(len(coarser), 2, coarser.shape[1], 2, -1, 2).mean(axis=(1, 3, 5))
        np.testing.assert_allclose(coarser, means, atol=1e-7)


@pytest.mark.slow
def test_a_resumed_run_mends_as_it_did_before(tmp_path):
    flicker = np.random.default_rng(0).normal(0, 0.05, (90, 1, 1))
    path = write_exchange(tmp_path / "scan.h5", noisy(B, 0.005) + flicker)
    once = by_slabs(path, tmp_path / "once.zarr")
    assert [finding["cause"] for finding in once.record["findings"] if finding["mended"]] == ["beam-level"]
    with patch.object(slab_tasks, "write_directly", side_effect=OSError("gone")), pytest.raises(OSError, match="gone"):
        by_slabs(path, tmp_path / "twice.zarr")
    assert not (tmp_path / "twice.zarr.scratch/sinogram/0").exists()
    with patch("dtomo.pipeline.preparation.ingest", side_effect=AssertionError):
        resumed = by_slabs(path, tmp_path / "twice.zarr", resume=True)
    np.testing.assert_array_equal(resumed.x, once.x)
    assert relative(by_slabs(path, tmp_path / "raw.zarr", mend=False).x, once.x) > 0.01
