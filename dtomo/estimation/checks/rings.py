"""Stripes that are strong enough for their rings to show in the slices."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.axis_search import rough_axis
from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.scans.corrections.broad_stripes import LEAST_ARC, Rotation, standing_profile
from dtomo.scans.corrections.stripes import Stripes, certain_offsets, narrow_offsets, own_layers, wrong_answers
from dtomo.scans.frames import count_of
from dtomo.white_noise import MEDIAN_SIZE, differences

FEWEST_VIEWS = 12
FEWEST_COLUMNS = 24
MOST_VIEWS = 128
MOST_BANDS = 3
LEAST_ERROR = 0.06  # of a slice, as a share of its norm
ERROR_OF_THE_PIXELS = 0.85  # likewise, times the root of the columns: what a coarse slice is off by in any case
NOISE_OF_A_SLICE = 0.4  # times columns over views, in units of the noise's energy
BY_CHANCE = 4  # times the energy of the noise's mean over the views
BEYOND_THE_FLATS = 1.5  # times the stripes that the flats' own noise leaves
CORNER_COLUMNS = 12  # those that the two sides of a tube take
NEAR_THE_AXIS = 0.1  # of the columns
MOST_NAMED_COLUMNS = 20


def check(subscan: FileSubscan) -> Iterator[Finding]:
    scan = subscan.scan
    geometry = subscan.geometry.circular
    views, _, columns = subscan.values.shape
    if scan.correction(Stripes) or geometry is None:
        return
    if views < FEWEST_VIEWS or columns < FEWEST_COLUMNS:
        return
    chosen = np.argsort(geometry.angles_deg, kind="stable")[:: -(-views // MOST_VIEWS)]
    strongest = np.argsort(abs(subscan.coarse).mean(axis=(0, 2)))[-MOST_BANDS:]
    striped = subscan.values[chosen][:, strongest]
    rotation = Rotation(rough_axis(subscan), geometry.angles_deg[chosen])
    striped -= np.array([own_layers(standing_profile(each), rotation.axis) for each in striped.swapaxes(0, 1)])
    offsets = np.array([certain_offsets(sinogram, rotation) for sinogram in striped.swapaxes(0, 1)], np.float32)
    is_short = np.ptp(rotation.angles_deg) < LEAST_ARC  # so that a thin part of the object may stand still too
    offsets[:, [0, -1]] = 0  # with neighbours at one side only, a slope passes for a stripe
    if is_short:  # most of all near the axis, which is then hardly known
        offsets[:, abs(np.arange(columns) - rotation.axis) < NEAR_THE_AXIS * columns] = 0
    cleaned = striped - offsets

    rings = _ramp_energy(offsets)
    if is_short:
        rings /= 4
    rings = max(rings, _energy_of_many(striped))
    noise = _noise_energy(cleaned)
    signal = _ramp_energy(cleaned) - noise
    usual = NOISE_OF_A_SLICE * noise * columns / scan.shape[0]
    usual = max(usual, BY_CHANCE * noise / len(chosen))
    if scan.flat_field.flats:
        flats = min(count_of(series) for _, series in scan.flat_field.flats)
        usual = max(usual, BEYOND_THE_FLATS * noise / flats)
    least_error = max(LEAST_ERROR, ERROR_OF_THE_PIXELS / np.sqrt(columns))
    # A column that answers wrongly makes one sharp ring and streaks, which show at far less.
    wrong = np.array([wrong_answers(sinogram, rotation.axis) for sinogram in cleaned.swapaxes(0, 1)]) * (not is_short)
    has_wrong_columns = _ramp_energy(wrong) > max(usual / 4, (least_error / 2) ** 2 * signal)
    if signal <= 0 or (rings < max(usual, least_error**2 * signal) and not has_wrong_columns):
        return

    rings += _ramp_energy(wrong)
    size = np.maximum(abs(offsets), np.sqrt(np.mean(wrong**2, axis=1))).max(axis=0)
    if not size.any():
        size = abs(narrow_offsets(striped)).max(axis=0)
    worst = np.argsort(size)[::-1][:MOST_NAMED_COLUMNS]
    yield Finding(
        cause="stripes",
        text=(
            f"The sinograms have stripes, the strongest in column {scan.file_column(int(worst[0])):g}. They become "
            f"ring artefacts with about {np.sqrt(rings / signal):.0%} of the object's strength."
        ),
        remedy="Give --remove-rings.",
        columns=sorted(worst[size[worst] > size.max() / 3].tolist()),
    )


def _ramp_energy(profiles: np.ndarray) -> float:
    """The energy of the slice that these views make, up to a constant, by the projection-slice theorem."""
    columns = profiles.shape[-1]
    power = abs(np.fft.rfft(profiles, 2 * columns)) ** 2
    return float(np.mean(power @ np.fft.rfftfreq(2 * columns)))


def _energy_of_many(sinograms: np.ndarray) -> float:
    """The energy of stripes so close that they hide each other. The object has few corners that stand still."""
    parts = np.array_split(np.diff(sinograms, 2, axis=2), 4)
    bends = np.array([np.median(part, axis=0) for part in parts])
    in_all_parts = np.clip(0, bends.min(axis=0), bends.max(axis=0))
    squares = np.sort(in_all_parts**2, axis=1)[:, :-CORNER_COLUMNS]
    return _energy_if_white(float(squares.mean()) / 6, sinograms.shape[2])


def _energy_if_white(variance: float, columns: int) -> float:
    return variance * columns * float(np.fft.rfftfreq(2 * columns).sum())


def _noise_energy(sinograms: np.ndarray) -> float:
    """The energy of the noise, from what neither neighbouring views nor neighbouring columns share."""
    deviation = np.median(abs(differences(sinograms, {0: 2, 2: 2})), axis=0) / MEDIAN_SIZE  # of each column
    return _energy_if_white(float(np.mean(deviation**2)), sinograms.shape[2])
