"""A stored matrix beside SciPy's CSR, on one core."""

import tempfile
from pathlib import Path

import numpy as np

import dtomo
from benchmarks.measuring import GIB, Rows, fastest, noise, one_core, watched


def slice_matrix(side: int, views: int):
    return dtomo.projector(dtomo.ParallelBeam(np.linspace(0, 180, views, endpoint=False), (1, side)))


def run() -> Rows:
    peer = slice_matrix(256, 192).to_scipy()
    peer.indices, peer.indptr = peer.indices.astype(np.int32), peer.indptr.astype(np.int32)
    A = dtomo.matrix(peer)
    with one_core():
        for columns, target in (((), "1×"), ((64,), "3×")):
            x, y = noise(peer.shape[1], *columns), noise(peer.shape[0], *columns)
            forward = fastest(lambda x=x: peer @ x, 5) / fastest(lambda x=x: A @ x, 5)
            back = fastest(lambda y=y: peer.T @ y, 5) / fastest(lambda y=y: A.T @ y, 5)
            what = f"A·x and Aᵀ·y, {peer.nnz / 1e7:.1f}·10⁷ nonzeros, {'64 vectors' if columns else 'one vector'}"
            yield what, f"{forward:.1f}× and {back:.1f}× SciPy", target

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
