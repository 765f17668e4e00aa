"""A block in tiles, against SciPy and against the same block in rows."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from dtomo.kernels.sparse import Rows
from dtomo.kernels.sparse_tiles import Tiles


@pytest.fixture(scope="module")
def matrix():
    """Several tiles each way, of which one is full and some are empty, and with empty rows and columns."""
    random = np.random.default_rng(0)
    dense = random.normal(size=(4200, 4300)).astype(np.float32)
    is_kept = random.random(dense.shape, np.float32) < 0.01
    is_kept[:2048, :1024] = True
    is_kept[2048:4096, 1024:3072] = is_kept[3000:3010] = is_kept[:, 3500:3520] = False
    return scipy.sparse.csr_array(dense * is_kept)


def has_tiles(rows):
    return isinstance(rows._layout, Tiles)


@pytest.mark.parametrize("systems", [31, 70])
def test_tiles_give_the_bits_of_rows(matrix, random, systems):
    x = random.normal(size=(4300, systems)).astype(np.float32)
    y = random.normal(size=(4200, systems)).astype(np.float32)
    forward = Rows.of(matrix).multiply(x)
    back = Rows.of(matrix).multiply_transposed(y)
    np.testing.assert_allclose(forward, matrix @ x, atol=1e-3)
    np.testing.assert_allclose(back, matrix.T @ y, atol=1e-3)

    rows = Rows.of(matrix)
    rows.multiply(x)
    assert not has_tiles(rows)  # a block that streams is used only once
    np.testing.assert_array_equal(rows.multiply(x), forward)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(rows)).multiply_transposed(y), back)
    assert has_tiles(rows)
    assert rows.__sizeof__() < 1.4 * Rows.of(matrix).__sizeof__()

    np.testing.assert_array_equal(rows.multiply(x, np.array([5, 4100])), forward[[5, 4100]])
    assert not has_tiles(rows)
    np.testing.assert_array_equal(rows.indices, matrix.indices)
    np.testing.assert_array_equal(rows.data, matrix.data)


def test_thin_rows_and_rows_out_of_order_get_no_tiles(matrix):
    assert Tiles.of(matrix.data, (4299 - matrix.indices), matrix.indptr.astype(np.int64), 4300) is None
    diagonal = Rows.of(scipy.sparse.eye_array(5000, format="csr", dtype=np.float32))
    assert Tiles.of(diagonal.data, diagonal.indices, diagonal.indptr, 5000) is None
