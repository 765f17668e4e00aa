import pickle

import numpy as np
import pytest
import zarr
from zarr.core import codec_pipeline

from dtomo.array_types import ArraySource
from dtomo.errors import DtomoError
from dtomo.store import csr_blocks, drafts, files, header, volume
from dtomo.store.arrays import StoredArray
from dtomo.store.state import StoredBlock

VALUES = np.arange(20, dtype=np.float32).reshape(5, 4)


def test_an_array_is_read_by_zarr_and_by_a_pickled_copy(tmp_path):
    array = StoredArray.create(str(tmp_path), VALUES.shape, VALUES.dtype, piece=(2, 4), chunks=(1, 2))
    array[:] = VALUES
    assert isinstance(array, ArraySource)
    np.testing.assert_array_equal(zarr.open_array(tmp_path)[:], VALUES)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array))[1:3, :], VALUES[1:3])


@pytest.fixture(
    params=[name for name in dir(codec_pipeline) if name.endswith("CodecPipeline") and name != "CodecPipeline"]
)
def every_pipeline(request):
    """A later Zarr has one that reads files by itself, past a store's `get`, if the store lets it."""
    with zarr.config.set({"codec_pipeline.path": f"{codec_pipeline.__name__}.{request.param}"}):
        yield


@pytest.mark.parametrize("chunks", [None, (1, 2)])
def test_a_lost_chunk_is_an_error_only_in_our_own_arrays(tmp_path, every_pipeline, chunks):
    array = StoredArray.create(str(tmp_path), VALUES.shape, VALUES.dtype, piece=(2, 4), chunks=chunks)
    array[:] = VALUES
    (tmp_path / "c/1/0").unlink()
    assert array.count_missing() == 1
    assert not StoredArray(str(tmp_path), ours=False)[2:4].any()
    for region in np.s_[:], np.s_[2, :2]:
        with pytest.raises(DtomoError, match="c/1/0 is missing"):
            array[region]


def test_a_block_is_read_by_zarr_and_notices_truncation(tmp_path):
    block = StoredBlock.write(str(tmp_path), VALUES)
    np.testing.assert_array_equal(zarr.open_array(tmp_path)[:], VALUES)
    np.testing.assert_array_equal(block.read(), VALUES)
    (tmp_path / "c.0.0").write_bytes(bytes(12))
    with pytest.raises(DtomoError, match="12 of 80 bytes"):
        block.read()


@pytest.mark.parametrize(
    ("indices", "indptr", "message"),
    [([0, 3], [0, 1, 2], "out of range"), ([0, 1], [0, 3, 2], "must rise"), ([0], [0, 1, 2], "indices of shape")],
)
def test_a_damaged_csr_block_is_refused(tmp_path, indices, indptr, message):
    block = csr_blocks.CsrBlock(np.ones(2), np.array(indices), np.array(indptr, np.uint32))
    with drafts.opened(str(tmp_path)) as draft:
        csr_blocks.write_block(str(tmp_path), block, draft)
    with pytest.raises(DtomoError, match=message):
        csr_blocks.read_block(str(tmp_path), rows=2, columns=3)


@pytest.mark.parametrize("damage", [{"row_edges": [0, 3]}, {"blocks": [[2, 0, 5]]}, {"shape": None}, {"dtype": "int8"}])
def test_blocks_must_tile_their_matrix(tmp_path, damage):
    layout = {"shape": [4, 3], "dtype": "float32", "row_edges": [0, 2, 4], "column_edges": [0, 3], "blocks": []}
    header.write(str(tmp_path), "matrix", complete=True, **layout)
    assert csr_blocks.read_layout(str(tmp_path))["row_edges"] == [0, 2, 4]
    header.write(str(tmp_path), "matrix", complete=True, **(layout | damage))
    with pytest.raises(DtomoError, match="do not tile"):
        csr_blocks.read_layout(str(tmp_path))


def test_levels_halve_until_one_is_small():
    assert volume.level_shapes((1, 1, 1)) == [(1, 1, 1)]
    assert volume.level_shapes((3, 8, 8)) == [(3, 8, 8), (2, 4, 4)]
    assert volume.level_shapes((1, 300, 257)) == [(1, 300, 257), (1, 150, 129), (1, 75, 65)]
    np.testing.assert_array_equal(volume.halved(VALUES), [[2.5, 4.5], [10.5, 12.5], [16.5, 18.5]])


def test_a_coarse_voxel_lies_at_the_middle_of_its_fine_ones():
    image = volume.ome_metadata("disc", (1, 8, 8), (3.0, 2.0, 2.0), "micrometer")["multiscales"][0]
    scale, translation = image["datasets"][1]["coordinateTransformations"]
    assert scale["scale"] == [3, 4, 4]
    assert translation["translation"] == [0, 1, 1]
    assert image["axes"][0] == {"name": "z", "type": "space", "unit": "micrometer"}


@pytest.mark.parametrize("dtype", ["float32", "float16", ">u2", "uint8", "bool"])
@pytest.mark.parametrize("chunks", [None, (2, 3, 4), (1, 6, 8)])
def test_zarr_reads_what_we_encode(tmp_path, random, dtype, chunks):
    values = random.integers(0, 200, (9, 7, 10)).astype(dtype)
    StoredArray.create(str(tmp_path), values.shape, dtype, piece=(4, 6, 8), chunks=chunks)[...] = values
    np.testing.assert_array_equal(zarr.open_array(tmp_path, mode="r")[...], values)


def test_a_large_file_is_whole_whether_or_not_the_disk_takes_it_directly(tmp_path, random, monkeypatch):
    values = random.random((3, 1001, 999), np.float32)
    array = StoredArray.create(str(tmp_path), values.shape, "float32", piece=values.shape)
    array[...] = values
    np.testing.assert_array_equal(zarr.open_array(tmp_path, mode="r")[...], values)
    monkeypatch.setattr("dtomo.store.syncing.PAGE", 1)  # so that the disk refuses the odd length
    array[...] = -values
    np.testing.assert_array_equal(zarr.open_array(tmp_path, mode="r")[...], -values)


def test_syncing_keeps_whatever_byte_a_file_ends_in(tmp_path):
    """Windows takes a last Ctrl-Z off a file that is opened as text, and one checksum in 256 ends so."""
    for last in (b"\x1a", b"\n", b"\0"):
        files.write_bytes(files.absolute(tmp_path / "chunk"), b"values" + last, durable=True)
        assert (tmp_path / "chunk").read_bytes() == b"values" + last
