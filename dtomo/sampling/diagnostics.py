"""Whether chains of shape (chain, draw) have mixed. Each is split in two, so that a drift shows too."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from dtomo.store.records import Summary

MIXED = 1.1  # R-hat should be under this
LEAST_DRAWS = 4  # in a chain, so that each half has a variance
NOTICEABLE = 0.05  # the share by which the hyperprior may lower the noise's precision without a warning


class _SplitChains(NamedTuple):
    halves: np.ndarray
    within: float  # the variance within a half
    overall: float  # the estimate of the posterior's variance


def _split(chains: np.ndarray) -> _SplitChains:
    length = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :length], chains[:, -length:]])
    within = float(halves.var(axis=1, ddof=1).mean())
    between = float(halves.mean(axis=1).var(ddof=1))
    overall = within * (length - 1) / length + between
    return _SplitChains(halves, within, overall)


def r_hat(chains: np.ndarray) -> float:
    """Gelman and Rubin's ratio of the spread of all chains to that within one. It falls to one as they mix."""
    if chains.shape[1] < LEAST_DRAWS:
        return float("nan")
    split = _split(chains)
    return float(np.sqrt(split.overall / split.within))


def effective_size(chains: np.ndarray) -> float:
    """How many independent draws the chains are worth.

    The autocorrelations are summed in pairs for as long as those stay positive and fall (Geyer, 1992).
    """
    if chains.shape[1] < LEAST_DRAWS:
        return float("nan")
    halves, within, overall = _split(chains)
    correlation = 1 - (within - _autocovariance(halves)) / overall
    correlation[0] = 1

    paired_lags = len(correlation) - len(correlation) % 2
    pairs = correlation[:paired_lags].reshape(-1, 2).sum(axis=1)
    falling_pairs = np.minimum.accumulate(pairs).clip(0)
    correlation_time = 2 * falling_pairs.sum() - 1
    least_time = 1 / np.log10(halves.size)  # chance could make the sum zero or negative
    return float(halves.size / max(correlation_time, least_time))


def _autocovariance(chains: np.ndarray) -> np.ndarray:
    """The autocovariance at each lag, as the mean over the chains."""
    length = chains.shape[1]
    centered = chains - chains.mean(axis=1, keepdims=True)
    spectra = abs(np.fft.rfft(centered, 2 * length)) ** 2  # padded, so that the lags do not wrap round
    return np.fft.irfft(spectra.mean(axis=0))[:length] / length


def summary_of(chains: dict[str, np.ndarray], rate: float = 0.0, rows: int = 1) -> tuple["Summary", list[str]]:
    """The chains with their diagnostics, and a warning for each that has not mixed.

    `rate` is the hyperprior's, and `rows` is the number of data.
    """
    ratios = {name: r_hat(draws) for name, draws in chains.items()}
    warnings = [
        f"The chains of {name} have not mixed: R-hat is {ratio:.2f}, and should be under {MIXED}. Take more samples."
        for name, ratio in ratios.items()
        if not ratio < MIXED  # which holds for NaN too
    ]
    # The precision is about (rows / 2) / (‖residual‖² / 2 + rate), and the rate should have no say in that.
    if "noise_precision" in chains and rate * chains["noise_precision"].mean() > NOTICEABLE * rows / 2:
        warnings.append(
            f"The noise is so small that the hyperprior's rate, {rate:g}, holds its precision down. Lower it."
        )
    summary: Summary = {
        "chains": {name: draws.tolist() for name, draws in chains.items()},
        "r_hat": ratios,
        "ess": {name: effective_size(draws) for name, draws in chains.items()},
    }
    return summary, warnings
