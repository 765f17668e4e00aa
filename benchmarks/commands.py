"""Whole commands, and the figures that need the real scans in DTOMO_REFERENCE_DIR."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.io

import dtomo
from benchmarks.measuring import Rows, fastest, write_scan


def _command(*arguments) -> None:
    subprocess.run([sys.executable, "-m", "dtomo", *map(str, arguments)], check=True, capture_output=True)


def run() -> Rows:
    yield "`dtomo --help`", f"{fastest(lambda: _command('--help')):.2f} s", "0.5 s"
    with tempfile.TemporaryDirectory() as name:
        small = "reconstruct", write_scan(Path(name, "small.h5"), 180, 1, 128), Path(name, "small.zarr"), "--overwrite"
        yield "`dtomo reconstruct` of one slice of 128², 180 views", f"{fastest(lambda: _command(*small)):.1f} s", ""
        yield "`dtomo demo`", f"{fastest(lambda: _command('demo', name), 1):.1f} s", "60 s"
        if not (reference := os.environ.get("DTOMO_REFERENCE_DIR")):
            return
        tooth = "reconstruct", Path(reference, "data/aps-tooth/tooth.h5"), Path(name, "tooth.zarr"), "--overwrite"
        yield (
            "`dtomo reconstruct` on the tooth of the Advanced Photon Source",
            f"{fastest(lambda: _command(*tooth), 2):.1f} s",
            "10 s",
        )
        disc = "reconstruct", Path(reference, "data/htc2022-fanbeam/htc2022_ta_full.mat"), *tooth[2:]
        yield "The same on the full Helsinki disc, a fan beam", f"{fastest(lambda: _command(*disc), 2):.1f} s", ""

    folder = Path(reference, "data/htc2022-fanbeam")
    published = scipy.io.loadmat(folder / "htc2022_01a_recon_fbp_seg.mat")["reconFullFbpSeg"]
    scan, scores = folder / "htc2022_01a_limited.mat", []
    for options in (
        {"method": "fbp"},
        {"method": "cgls"},
        {"method": "hybrid-lsqr"},
        {"method": "sirt", "bounds": (0, None)},
        {"method": "block-kaczmarz", "bounds": (0, None)},
        {"method": "tv", "max_iterations": 150},
    ):
        image = np.asarray(
            dtomo.reconstruct(scan, bin=2, volume_shape=(256, 256), direction="as-given", **options).x[0]
        )
        solid = np.kron(image > _otsu(image.clip(0)), np.ones((2, 2)))
        # For two classes, Matthews' correlation is Pearson's.
        scores.append(f"{options['method']} {np.corrcoef(solid.ravel(), published.ravel())[0, 1]:.2f}")
    yield (
        "Matthews correlation with the published segmentation, "
        "Helsinki disc 01a from 90°, binned by 2, Otsu's threshold",
        ", ".join(scores),
        "",
    )


def _otsu(values: np.ndarray) -> float:
    ranked = np.sort(values.ravel())
    below = np.arange(1, len(ranked))
    between = np.cumsum(ranked - ranked.mean(), dtype=float)[:-1] ** 2 / (below * (len(ranked) - below))
    return float(ranked[np.argmax(between)])
