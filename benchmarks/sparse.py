"""A stored matrix beside SciPy's CSR, on one core."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

import dtomo
from benchmarks.measuring import GIB, Rows, fastest_in_turn, noise, one_core, watched


def slice_matrix(side: int, views: int):
    return dtomo.projector(dtomo.ParallelBeam(np.linspace(0, 180, views, endpoint=False), (1, side)))


def _with_random_columns(rows: int, columns: int, entries_a_row: int) -> csr_array:
    indices = np.random.default_rng(0).integers(0, columns, rows * entries_a_row, np.int32)
    matrix = csr_array(
        (noise(len(indices)), indices, np.arange(rows + 1, dtype=np.int32) * entries_a_row), (rows, columns)
    )
    matrix.sum_duplicates()
    return matrix


def _beside_scipy(peer: csr_array, *vectors: int) -> str:
    A = dtomo.matrix(peer)
    x, y = noise(peer.shape[1], *vectors), noise(peer.shape[0], *vectors)
    with one_core():
        theirs, ours, theirs_back, ours_back = fastest_in_turn(
            lambda: peer @ x, lambda: A @ x, lambda: peer.T @ y, lambda: A.T @ y, repeats=9
        )
    together = (theirs + theirs_back) / (ours + ours_back)
    return f"A·x **{theirs / ours:.1f}×** and Aᵀ·y **{theirs_back / ours_back:.1f}×** SciPy, {together:.1f}× together"


def run() -> Rows:
    peer = slice_matrix(256, 192).to_scipy()
    peer.indices, peer.indptr = peer.indices.astype(np.int32), peer.indptr.astype(np.int32)
    yield f"A slice's {peer.nnz / 1e7:.1f}·10⁷ nonzeros, one vector", _beside_scipy(peer), "1× together"
    yield "The same, 64 vectors", _beside_scipy(peer, 64), "8×"
    yield "200 random columns a row, 64 vectors", _beside_scipy(_with_random_columns(*peer.shape, 200), 64), ""
    yield (
        "12 random columns of 400,000 a row, 64 vectors",
        _beside_scipy(_with_random_columns(400_000, 400_000, 12), 64),
        "",
    )

    sizes = []
    with tempfile.TemporaryDirectory() as name:
        for views in (96, 960):
            folder = Path(name, str(views))
            stored = dtomo.save_matrix(slice_matrix(256, views), folder / "A.zarr")
            np.save(folder / "b.npy", noise(stored.shape[0]))
            done = watched(
                "solve", folder / "A.zarr", folder / "b.npy", folder / "x.zarr", "--max-iterations", 5, "--workers", 2
            )
            sizes.append((8 * stored.entries, done.largest_bytes, done.total_bytes))
    matrix, largest, total = np.diff(sizes, axis=0)[0]
    yield (
        f"Memory on two workers, for {matrix / GIB:.2f} GiB more matrix",
        f"the largest process grows by {largest / matrix:.0%} of that, and all by {total / matrix:.0%}",
        "its share",
    )
