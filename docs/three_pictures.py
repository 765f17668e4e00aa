"""Draw docs/three-pictures.png for the README: python -m docs.three_pictures"""

from pathlib import Path

import numpy as np

import dtomo
from benchmarks.foam import Foam, measured
from dtomo.plot.reports import side_by_side

COLUMNS = 256
PHOTONS = 1_000
TITLES = {"fbp": "--method fbp --filter hann", "cgls": "the default", "tv": "--method tv"}


def main() -> None:
    geometry = dtomo.ParallelBeam(np.arange(0, 180, 1.0), (8, COLUMNS))
    foam = Foam.filling(geometry.grid(), balls=250)
    value = 1.6 / COLUMNS
    truth = foam.volume(geometry.grid()) * value
    sinogram = measured(foam.projections(geometry) * value, PHOTONS)

    images = {}
    for method, title in TITLES.items():
        window = "hann" if method == "fbp" else None
        volume = np.asarray(dtomo.reconstruct(sinogram, geometry=geometry, method=method, filter=window).x)
        error = np.linalg.norm(volume - truth) / np.linalg.norm(truth)
        images[f"{title}: {error:.0%} error"] = volume[len(volume) // 2]
    figure = side_by_side(images, None, calmest=list(images.values())[-1])
    figure.savefig(Path(__file__).with_name("three-pictures.png"), dpi=64)


if __name__ == "__main__":
    main()
