import numpy as np
from scipy import ndimage

import dtomo
from tests.scans.examples import PAGANIN
from tests.support import relative


def test_paganin_undoes_the_transport_of_intensity():
    line = np.arange(64) - 31.5
    thickness = 0.3 * np.exp(-(line**2 + line[:, None] ** 2) / 150)
    length2 = 1e-10 * 0.01 * 100 / (4 * np.pi) / 1e-12
    fringed = np.exp(-thickness) - length2 * ndimage.laplace(np.exp(-thickness))
    scan = dtomo.open_scan(np.repeat(fringed[None], 2, axis=0), angles=[0, 90], signal="transmission", **PAGANIN)
    assert relative(scan.sinogram[0], thickness) < 0.005 < relative(-np.log(fringed), thickness) / 10
