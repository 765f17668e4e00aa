"""Corrections of plain arrays of (view, row, column). Each says how far it reaches, so the cut never shows."""

import numpy as np

DEAD_GAIN = 0.02  # of its row's usual one
LARGEST_TRANSMISSION = 1e4
STRIPE_REACH = 7  # columns to either side; wider stripes stay
UNRESTFUL = 2.5  # times its neighbours, for a column to be replaced


def usable_gain(flat: np.ndarray, dark: np.ndarray | float) -> np.ndarray:
    """flat − dark, and NaN where a pixel does not respond."""
    gain = np.nan_to_num(flat - dark, posinf=0, neginf=0)
    return np.where(gain > DEAD_GAIN * np.percentile(gain, 75, axis=-1, keepdims=True).clip(0), gain, np.nan)


def repair(values: np.ndarray, bad: np.ndarray, otherwise: float) -> None:
    """Replace `bad` pixels, in place, from the nearest good ones in their row."""
    lines, faults = values.reshape(-1, values.shape[-1]), bad.reshape(-1, bad.shape[-1])
    columns = np.arange(lines.shape[1])
    for line in np.flatnonzero(faults.any(axis=1)):
        fault, good = faults[line], ~faults[line]
        lines[line, fault] = np.interp(columns[fault], columns[good], lines[line, good]) if good.any() else otherwise


def remove_outliers(values: np.ndarray) -> np.ndarray:
    """Replace, in place, pixels far from the median of the nine about them, and say which. It reaches one row."""
    outliers = np.zeros(values.shape, bool)
    for frame, found in zip(values, outliers, strict=True):
        nine = np.lib.stride_tricks.sliding_window_view(np.pad(frame, 1, "reflect"), (3, 3)).reshape(*frame.shape, 9)
        ranked = np.sort(nine, axis=-1)
        median, deviation = ranked[..., 4], abs(frame - ranked[..., 4])
        noise = np.median(abs(np.diff(frame, axis=1)), axis=1, keepdims=True) if frame.shape[1] > 1 else 0
        # The spread of the neighbours spares real edges, and the share of the value spares noiseless peaks.
        found[:] = deviation > 6 * noise + 4 * (ranked[..., 5] - ranked[..., 3]) + 0.02 * abs(median)
        frame[found] = median[found]
    return outliers


def paganin(transmission: np.ndarray, length: float) -> None:
    """Paganin's phase retrieval, in place, on whole frames: 1 / (1 + (2π · length · f)²), with `length` in pixels."""
    from scipy import fft

    sides = transmission.shape[1:]
    margins = [min(side, int(8 * length) + 8) if side > 1 else 0 for side in sides]
    padded = [fft.next_fast_len(side + 2 * margin, real=True) for side, margin in zip(sides, margins, strict=True)]
    frequency2 = fft.fftfreq(padded[0])[:, None] ** 2 + fft.rfftfreq(padded[1]) ** 2
    response = (1 / (1 + (2 * np.pi * length) ** 2 * frequency2)).astype(np.float32)
    widths = [(margin, total - side - margin) for side, margin, total in zip(sides, margins, padded, strict=True)]
    for frame in transmission:
        smooth = fft.irfft2(fft.rfft2(np.pad(frame, widths, "edge")) * response, padded)
        frame[:] = np.maximum(
            smooth[margins[0] : margins[0] + sides[0], margins[1] : margins[1] + sides[1]], frame.min()
        )


def binned(values: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    if factors == (1, 1):
        return values
    views, rows, columns = values.shape
    return values.reshape(views, rows // factors[0], factors[0], columns // factors[1], factors[1]).mean(axis=(2, 4))


def remove_stripes(sinograms: np.ndarray) -> np.ndarray:
    """Stripes, which become rings. It needs all views of a row.

    The object moves from column to column and a stripe stays, so a stripe is what sets a column apart from its
    neighbours in most views. A column that still differs after that answers wrongly, and is replaced.
    """
    reach = max(2, min(STRIPE_REACH, sinograms.shape[2] // 24))
    result = np.empty_like(sinograms)
    for row in range(sinograms.shape[1]):
        values = sinograms[:, row] - _offsets(sinograms[:, row], reach)
        unrest = np.sqrt((_apart(values, 2) ** 2).mean(axis=0))[None]
        usual = unrest - _apart(unrest, reach)
        repair(values, np.broadcast_to((unrest > UNRESTFUL * usual) & (usual > 0), values.shape), 0.0)
        result[:, row] = values
    return result


def _offsets(sinogram: np.ndarray, reach: int) -> np.ndarray:
    """How far each column of the part that stands still lies from the straight lines through its neighbours."""
    profile = np.cumsum(np.median(np.diff(sinogram, axis=1, prepend=sinogram[:, :1]), axis=0))
    padded, places = np.pad(profile, 2 * reach, "reflect"), np.arange(len(profile)) + 2 * reach
    steps = np.arange(1, reach + 1)[:, None]
    pairs = (padded[places - steps] + padded[places + steps]) / 2
    between = _smallest(profile - np.median(pairs, axis=0), profile - np.median(pairs[:3], axis=0))
    # A centred object's edge stands still too, but it continues the line of one side, and a stripe does not.
    left, right = (
        profile - np.median(2 * padded[places + near] - padded[places + 2 * near], axis=0)
        for near in (-steps[:3], steps[:3])
    )
    return np.where(abs(between) < 5 * np.median(abs(between)), between, _smallest(left, right, between))


def _smallest(*estimates: np.ndarray) -> np.ndarray:
    """The one nearest to zero, or zero if they disagree in sign."""
    return np.clip(0, np.minimum.reduce(estimates), np.maximum.reduce(estimates))


def _apart(values: np.ndarray, reach: int) -> np.ndarray:
    """Each value less the median of its neighbours along the row, which follows edges and not stripes."""
    from scipy.ndimage import median_filter

    padded = np.pad(values, ((0, 0), (reach, reach)), "reflect")
    medians = median_filter(padded.ravel(), 2 * reach + 1)  # SciPy is far quicker in 1D
    return values - medians.reshape(padded.shape)[:, reach:-reach]
