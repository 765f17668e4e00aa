"""The scan behind `dtomo demo`: counts of a head phantom, with an uneven beam, as a Data Exchange file."""

import os
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.geometry import ParallelBeam
from dtomo.problems import shepp_logan, shepp_logan_projections
from dtomo.scans.corrections import binned

VIEWS, ROWS, COLUMNS, AXIS = 180, 48, 128, 66.7
PHOTONS, DARK, REFERENCES = 20_000, 100, 10
PIXEL_MICROMETERS, ATTENUATION = 5.0, 0.008  # of the skull, per micrometer
MARK = "dtomo demo"


def write_scan(folder: str) -> str:
    import h5py

    location = os.path.join(folder, "phantom.h5")
    if os.path.exists(location) and not _is_ours(location):
        raise DtomoError(f"{location} exists and is not the demo's. Choose another folder.")
    random, angles = np.random.default_rng(0), np.arange(VIEWS) * 180 / VIEWS
    fine = ParallelBeam(angles, (2 * ROWS, 2 * COLUMNS), center=2 * AXIS + 0.5, pixel_size=PIXEL_MICROMETERS / 2)
    lengths = binned(shepp_logan_projections(fine), (2, 2))  # a pixel gathers the rays over its area
    beam = PHOTONS * (1 - 0.3 * np.linspace(-1, 1, COLUMNS) ** 2) * random.normal(1, 0.03, (ROWS, COLUMNS))
    means = {
        "data": beam * np.exp(-ATTENUATION * lengths),
        "data_white": np.broadcast_to(beam, (10 * REFERENCES, ROWS, COLUMNS)),
        "data_dark": np.zeros((REFERENCES, ROWS, COLUMNS)),
    }
    try:
        os.makedirs(folder, exist_ok=True)
        with h5py.File(location, "w") as file:
            file.attrs["creator"] = MARK
            for name, mean in means.items():
                file[f"exchange/{name}"] = random.poisson(mean + DARK).astype(np.uint16)
            file.create_dataset("exchange/theta", data=angles).attrs["units"] = "degrees"
            file.create_dataset("measurement/instrument/detector/actual_pixel_size_x", data=PIXEL_MICROMETERS).attrs[
                "units"
            ] = "um"
    except OSError as error:
        raise DtomoError(f"Cannot write {location}: {error.strerror or error}.") from error
    return location


def _is_ours(location: str) -> bool:
    import h5py

    if not h5py.is_hdf5(location):
        return False
    with h5py.File(location, "r") as file:
        return bool(file.attrs.get("creator") == MARK)


def phantom_error(volume: Any) -> float:
    truth = ATTENUATION * shepp_logan((ROWS, COLUMNS, COLUMNS), supersampling=2)
    return float(np.linalg.norm(np.asarray(volume) - truth) / np.linalg.norm(truth))
