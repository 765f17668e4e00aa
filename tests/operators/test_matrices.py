import gzip
import shutil
from functools import partial

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import scipy.sparse
import zarr
from scipy.sparse.linalg import aslinearoperator

import dtomo
from dtomo.operators.tiles import InStore
from tests.support import relative, sparse_system

S, B = sparse_system(signed=True)


def assert_is_s(A):
    random = np.random.default_rng(1)
    for columns in ((), (3,), (70,)):
        x, y = random.random((25, *columns)), random.random((60, *columns))
        np.testing.assert_allclose(A @ x, S @ x, atol=1e-13)
        np.testing.assert_allclose(A.T @ y, S.T @ y, atol=1e-13)


@pytest.mark.parametrize("cut", [{}, {"block_rows": 11}, {"block_rows": 30, "block_columns": 5}])
def test_products_in_any_cut_in_memory_and_stored(cut, tmp_path):
    A = dtomo.matrix(S, **cut)
    assert_is_s(A)
    dtomo.save_matrix(A, tmp_path / "A.zarr")
    assert_is_s(dtomo.matrix(tmp_path / "A.zarr"))
    assert_is_s(dtomo.matrix(tmp_path / "A.zarr", block_rows=41))


def write_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        group, columns = file.create_group("A"), S.tocsc()
        group.attrs["MATLAB_sparse"] = np.uint64(60)
        group["data"], group["ir"], group["jc"] = (
            columns.data,
            columns.indices.astype("u8"),
            columns.indptr.astype("u8"),
        )
        file["b"] = B[None]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_gzipped(path):
    with gzip.open(path, "wb") as file:
        scipy.io.mmwrite(file, S)


WRITERS = {
    "A.mtx": lambda path: scipy.io.mmwrite(path, S),
    "A.mtx.gz": write_gzipped,
    "A.npz": lambda path: scipy.sparse.save_npz(path, S),
    "A.npy": lambda path: np.save(path, S.toarray()),
    "A.mat": lambda path: scipy.io.savemat(path, {"system": S, "b": B}),
    "v73.mat": write_v73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_are_read(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_is_s(dtomo.matrix(tmp_path / name))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:700])
    with pytest.raises(dtomo.DtomoError, match=name):
        dtomo.matrix(tmp_path / name)


def rows_of_s(start, stop):
    return S[start:stop]


def test_row_blocks_are_built_from_recipes():
    spans = [(0, 10), (10, 45), (45, 60)]
    assert_is_s(dtomo.matrix([partial(rows_of_s, *span) for span in spans]))
    assert_is_s(dtomo.matrix([dask.delayed(rows_of_s)(*span) for span in spans]))
    assert_is_s(dtomo.matrix(rows_of_s, shape=(60, 25), block_rows=16))
    assert_is_s(dtomo.matrix(da.from_array(S.toarray(), chunks=17)))
    with pytest.raises(dtomo.DtomoError, match=r"\(16, 25\).*\(16, 26\)"):
        dtomo.matrix(rows_of_s, shape=(60, 26), block_rows=16)


def test_a_linear_operator_is_taken_directly():
    assert relative(dtomo.solve(aslinearoperator(S), B).x, np.linalg.lstsq(S.toarray(), B)[0]) < 1e-9
    with pytest.raises(dtomo.DtomoError, match="only its products"):
        dtomo.solve(aslinearoperator(S), B, method="sirt")


@pytest.mark.parametrize("method", ["cav", "drop", "sirt", "kaczmarz", "carp"])
def test_an_untidy_matrix_acts_as_its_clean_form(method):
    clean = S.toarray()
    clean[[0, 17]] = 0
    rows, columns = np.nonzero(clean)
    values = np.concatenate([clean[rows, columns] + 1, -np.ones(len(rows)), np.zeros(25)])
    places = (
        np.concatenate([rows, rows, np.full(25, 17)]).astype("i8"),
        np.concatenate([columns, columns, np.arange(25)]).astype("i8"),
    )
    found, wanted = (
        dtomo.solve(A, B, method=method, max_iterations=5).x for A in (scipy.sparse.coo_array((values, places)), clean)
    )
    assert relative(found, wanted) < 1e-10


def test_a_damaged_store_is_named(tmp_path):
    store = tmp_path / "A.zarr"
    dtomo.save_matrix(dtomo.matrix(S, block_rows=20), store)
    zarr.open_array(store / "block-1-0/indices")[3] = 25
    with pytest.raises(dtomo.DtomoError, match=r"block-1-0/indices.*index 25"):
        dtomo.solve(dtomo.matrix(store), B)
    shutil.rmtree(store / "block-0-0/data/c")
    with pytest.raises(dtomo.DtomoError, match="block-0-0/data/c/0 is missing"):
        dtomo.solve(dtomo.matrix(store), B)


def test_a_store_is_read_once_a_run(tmp_path, monkeypatch):
    A, reads, read = dtomo.save_matrix(dtomo.matrix(S, block_rows=20), tmp_path / "A.zarr"), [], InStore.__call__
    monkeypatch.setattr(InStore, "__call__", lambda block: reads.append(block) or read(block))
    dtomo.solve(A, B, method="cav", max_iterations=5)
    assert len(reads) == 3


def test_empty_blocks_are_left_out():
    assert len(dtomo.matrix(scipy.sparse.eye_array(40), block_rows=10, block_columns=10).tiles) == 4


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        (S, B[:59], r"\(59,\).*\(60,\)"),
        (S, np.where(np.arange(60) == 4, np.nan, B), r"1 value.*\[4\]"),
        (np.array([[1, np.inf]]), [1.0], "row 0 and column 1"),
        (S * 1j, B, "real"),
    ],
)
def test_errors_give_the_numbers(A, b, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.solve(A, b)


@pytest.mark.parametrize("shape", [(5, 7), (4, 5, 6)])
def test_line_lengths_equal_fine_sampling(shape, random):
    starts, ends = random.uniform(-4, 4, (2, 30, len(shape)))
    points = starts + (ends - starts) * (np.arange(20_000)[:, None, None] + 0.5) / 20_000
    cells = np.floor(points[..., ::-1] * [1, -1, 1][-len(shape) :] / 0.8 + np.array(shape) / 2).astype(int)
    inside, x = ((cells >= 0) & (cells < shape)).all(-1), random.random(shape)
    sampled = (x[tuple(np.moveaxis(cells % shape, -1, 0))] * inside).mean(0) * np.linalg.norm(ends - starts, axis=1)
    np.testing.assert_allclose(
        dtomo.ray_matrix(starts, ends, shape, cell_size=0.8, block_rows=7) @ x, sampled, atol=2e-3
    )


@pytest.mark.parametrize(
    ("boundary", "mode"), [("dirichlet", "constant"), ("periodic", "wrap"), ("neumann", "reflect")]
)
def test_blur_equals_scipys_convolution(boundary, mode, random):
    psf, x, y = random.random((5, 3)), random.random((9, 12)), random.random((9, 12))
    A = dtomo.blur(psf, (9, 12), boundary=boundary)
    np.testing.assert_allclose(A @ x, scipy.ndimage.convolve(x, psf, mode=mode))
    np.testing.assert_allclose(A.to_scipy() @ x.ravel(), (A @ x).ravel())
    assert np.vdot(A @ x, y) == pytest.approx(np.vdot(x, A.T @ y))


def test_two_columns_of_whole_numbers_are_not_decimals(tmp_path):
    (tmp_path / "A.csv").write_text("1,2\n3,4\n5,7\n")
    np.testing.assert_array_equal(dtomo.matrix(tmp_path / "A.csv") @ np.array([1.0, 10.0]), [21, 43, 75])
