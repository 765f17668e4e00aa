"""Damage to a result is an error that names the chunk. Damage to what can be made again costs only time."""

import os

import numpy as np
import pytest
import zarr

import dtomo
from dtomo.store.state import StoredBlock
from tests.support import unlike_slices

OPTIONS = {"angles": "0:180", "center": 31.5, "method": "cgls", "stop": None, "max_iterations": 3, "block_slices": 1}
DAMAGES = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "half zeros": lambda content: bytes(len(content) // 2) + content[len(content) // 2 :],
    "all zeros": lambda content: bytes(len(content)),
    "one bit": lambda content: content[:99] + bytes([content[99] ^ 1]) + content[100:],
}


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("dtomo.plot.reports.reconstruction_report", lambda *_, **__: 1 / 0)


@pytest.mark.parametrize("columns", [64, 260], ids=["chunks", "shards"])
def test_a_damaged_volume_is_neither_read_nor_exported(tmp_path, columns):
    out = tmp_path / "out.zarr"
    sinogram = unlike_slices(2, columns)
    result = dtomo.reconstruct(sinogram, out, angles="0:180", center=(columns - 1) / 2, method="fbp", block_slices=1)
    np.testing.assert_array_equal(zarr.open_array(out / "0")[:], result.x)
    chunk = out / "0/c/1/0/0"
    whole = chunk.read_bytes()
    for damage in DAMAGES.values():
        chunk.write_bytes(damage(whole))
        with pytest.raises(dtomo.DtomoError, match="0/c/1/0/0 is damaged"):
            dtomo.export(out, tmp_path / "out.tif")
        with pytest.raises(dtomo.DtomoError, match="0/c/1/0/0 is damaged"):
            np.asarray(result.x)
    assert not (tmp_path / "out.tif").exists()


def test_a_block_of_a_checkpoint_has_a_checksum_that_zarr_knows(tmp_path):
    values = np.arange(100.0)
    block = StoredBlock.write(str(tmp_path), values).flushed().flushed()  # Dask may run a task twice
    np.testing.assert_array_equal(zarr.open_array(tmp_path)[:], values)
    chunk = tmp_path / "c.0"
    chunk.write_bytes(DAMAGES["one bit"](chunk.read_bytes()))
    with pytest.raises(dtomo.DtomoError, match=r"c\.0 is damaged"):
        block.read()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("zarr.json", "empty"),
        ("checkpoint.json", "cut short"),
        ("blocks/*/*/c.*", "one bit"),
        ("sinogram/0/zarr.json", "all zeros"),
        ("sinogram/0/c/0/0/0", "half zeros"),
    ],
)
def test_damaged_scratch_is_made_again(tmp_path, monkeypatch, pattern, damage):
    def interrupt(event):
        if event.iteration == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("dtomo.driver.checkpoints.WORK_BETWEEN", 0)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    sinogram = unlike_slices(1)
    options = OPTIONS | {"method": "sirt", "bin": 2}  # which needs the sinogram at every step, and stores it
    with pytest.raises(KeyboardInterrupt):
        dtomo.reconstruct(sinogram, tmp_path / "out.zarr", callback=interrupt, **options)
    damaged = list((tmp_path / "out.zarr.scratch").glob(pattern))
    assert damaged
    for file in damaged:
        file.write_bytes(DAMAGES[damage](file.read_bytes()))
    resumed = dtomo.reconstruct(sinogram, tmp_path / "out.zarr", resume=True, **options)
    np.testing.assert_array_equal(resumed.x, dtomo.reconstruct(sinogram, **options).x)


@pytest.mark.parametrize("trifle", ["plot.reports.reconstruction_report", "store.volume.halved"])
def test_a_solve_is_not_lost_to_a_trifle(tmp_path, monkeypatch, trifle):
    monkeypatch.setattr(f"dtomo.{trifle}", lambda *_, **__: [][0])
    out = tmp_path / "out.zarr"
    result = dtomo.reconstruct(unlike_slices(1), out, **OPTIONS)
    assert any("could not be written (IndexError" in notice for notice in result.notices)
    assert result._repr_html_()
    group = zarr.open_group(out, mode="r")
    levels = [level["path"] for level in group.attrs["ome"]["multiscales"][0]["datasets"]]
    assert levels == sorted(group.array_keys())
    assert all(group[level][:].any() for level in levels)
    dtomo.export(out, tmp_path / "out.tif")
