"""The scan behind `dtomo demo`: counts of a head phantom, with an uneven beam, as a Data Exchange file."""

import os

import numpy as np

from dtomo.array_types import ArrayInput
from dtomo.errors import DtomoError
from dtomo.geometry import ParallelBeam
from dtomo.problems import shepp_logan, shepp_logan_projections
from dtomo.scans.corrections.resampling import binned

VIEWS = 180
ROWS = 48
COLUMNS = 128
AXIS = 66.7  # a column
PIXEL_MICROMETERS = 5.0
ATTENUATION = 0.008  # of the skull, per micrometer

PHOTONS = 20_000  # that a pixel counts in the middle of the open beam
DIMMING = 0.3  # the share by which the beam is weaker at the sides
GAIN_SPREAD = 0.03  # the standard deviation of the pixels' sensitivity
DARK_COUNTS = 100
FLAT_FRAMES = 100
DARK_FRAMES = 10

MARK = "dtomo demo"  # on a file that the demo may write over


def write_scan(folder: str) -> str:
    """Returns the file's path."""
    import h5py

    location = os.path.join(folder, "phantom.h5")
    if os.path.exists(location) and not _is_ours(location):
        raise DtomoError(f"{location} exists and is not the demo's. Choose another folder.")
    angles = np.arange(VIEWS) * 180 / VIEWS
    counts = _simulated_counts(angles)
    try:
        os.makedirs(folder, exist_ok=True)
        with h5py.File(location, "w") as file:
            file.attrs["creator"] = MARK
            for name, frames in counts.items():
                file[f"exchange/{name}"] = frames
            theta = file.create_dataset("exchange/theta", data=angles)
            theta.attrs["units"] = "degrees"
            pixel = file.create_dataset("measurement/instrument/detector/actual_pixel_size_x", data=PIXEL_MICROMETERS)
            pixel.attrs["units"] = "um"
    except OSError as error:
        raise DtomoError(f"Cannot write {location}: {error.strerror or error}.") from error
    return location


def _simulated_counts(angles: np.ndarray) -> dict[str, np.ndarray]:
    """The projections, flats and darks, under their names in Data Exchange."""
    # A pixel gathers the rays over its area, so the phantom is projected on a detector twice as fine.
    fine = ParallelBeam(angles, (2 * ROWS, 2 * COLUMNS), center=2 * AXIS + 0.5, pixel_size=PIXEL_MICROMETERS / 2)
    lengths = binned(shepp_logan_projections(fine), (2, 2))

    random = np.random.default_rng(0)
    profile = 1 - DIMMING * np.linspace(-1, 1, COLUMNS) ** 2
    gains = random.normal(1, GAIN_SPREAD, (ROWS, COLUMNS))
    beam = PHOTONS * profile * gains
    means = {
        "data": beam * np.exp(-ATTENUATION * lengths),
        "data_white": np.broadcast_to(beam, (FLAT_FRAMES, ROWS, COLUMNS)),
        "data_dark": np.zeros((DARK_FRAMES, ROWS, COLUMNS)),
    }
    return {name: random.poisson(mean + DARK_COUNTS).astype(np.uint16) for name, mean in means.items()}


def _is_ours(location: str) -> bool:
    import h5py

    if not h5py.is_hdf5(location):
        return False
    with h5py.File(location, "r") as file:
        return bool(file.attrs.get("creator") == MARK)


def phantom_error(volume: ArrayInput) -> float:
    """The distance of `volume` from the phantom, relative to the phantom's norm."""
    truth = ATTENUATION * shepp_logan((ROWS, COLUMNS, COLUMNS), supersampling=2)
    return float(np.linalg.norm(np.asarray(volume) - truth) / np.linalg.norm(truth))
