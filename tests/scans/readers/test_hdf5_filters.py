"""The filters that are undone outside h5py's lock, against what was written."""

import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pytest

import dtomo
from dtomo.scans.readers.trees import hdf5_stacks
from dtomo.scans.readers.trees.hdf5_stacks import Stack

FILTERS = [
    hdf5plugin.Bitshuffle(),
    hdf5plugin.Bitshuffle(nelems=256),
    hdf5plugin.Bitshuffle(cname="zstd"),
    hdf5plugin.Bitshuffle(cname="none"),
    hdf5plugin.LZ4(),
    hdf5plugin.LZ4(nbytes=4096),
]


def written(path, values, filters):
    chunks = (1, *values.shape[1:])
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("data", data=values, chunks=chunks, **filters)
        assert hdf5_stacks._filters_to_undo(dataset)
    return Stack(str(path), "data", values.shape, values.dtype, chunks)


@pytest.mark.parametrize("filters", FILTERS)
@pytest.mark.parametrize(("dtype", "frame"), [("u2", (96, 128)), ("u4", (67, 101)), ("u1", (131, 133))])
def test_chunks_come_back(tmp_path, random, filters, dtype, frame):
    values = random.poisson(40, (3, *frame)).astype(dtype)
    values[2] = random.integers(0, np.iinfo(dtype).max, frame)  # which does not shrink
    stack = written(tmp_path / "scan.h5", values, filters)
    np.testing.assert_array_equal(stack[0:3, 5:60, :], values[:, 5:60])


def test_a_block_that_is_as_long_packed_as_unpacked(tmp_path, random):
    """One more zero at the start of each block, until they have shrunk by more than LZ4 adds."""
    planes = random.integers(1, 256, (128, 256), np.uint8)
    planes[np.arange(256) < np.arange(128)[:, None] // 2] = 0
    values = np.frombuffer(imagecodecs.bitshuffle_decode(planes.tobytes(), blocksize=256), np.uint8).reshape(
        1, 128, 256
    )
    assert any(len(imagecodecs.lz4_encode(block.tobytes())) == 256 for block in planes)
    stack = written(tmp_path / "scan.h5", values, hdf5plugin.Bitshuffle(nelems=256))
    np.testing.assert_array_equal(stack[:, :, :], values)


def test_a_chunk_that_is_cut_short_is_an_error(tmp_path, random):
    stack = written(tmp_path / "scan.h5", random.poisson(40, (1, 96, 128)).astype("u2"), hdf5plugin.Bitshuffle())
    with h5py.File(stack.location, "r+") as file:
        _, content = file["data"].id.read_direct_chunk((0, 0, 0))
        file["data"].id.write_direct_chunk((0, 0, 0), content[: len(content) // 2])
    with pytest.raises(dtomo.DtomoError, match=r"Cannot read data in .*cut short"):
        stack[:, :, :]
