"""Whether chains of shape (chain, draw) have mixed. Each is split in two, so that a drift shows too."""

import numpy as np

MIXED = 1.1


def _halves(chains: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The split chains, the variance within them, and the estimate of the posterior's variance."""
    length = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :length], chains[:, -length:]])
    within = float(halves.var(axis=1, ddof=1).mean())
    return halves, within, within * (length - 1) / length + float(halves.mean(axis=1).var(ddof=1))


def r_hat(chains: np.ndarray) -> float:
    if chains.shape[1] < 4:
        return float("nan")
    _, within, overall = _halves(chains)
    return float(np.sqrt(overall / within))


def effective_size(chains: np.ndarray) -> float:
    """The autocorrelations are summed in pairs for as long as those stay positive and fall (Geyer, 1992)."""
    if chains.shape[1] < 4:
        return float("nan")
    halves, within, overall = _halves(chains)
    length = halves.shape[1]
    spectrum = abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - np.fft.irfft(spectrum.mean(axis=0))[:length] / length) / overall
    correlation[0] = 1
    pairs = correlation[: length - length % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(halves.size / max(time, 1 / np.log10(halves.size)))


def summary_of(chains: dict[str, np.ndarray], rate: float = 0.0, rows: int = 1) -> tuple[dict[str, object], list[str]]:
    """The chains with their diagnostics, and a warning for each that has not mixed."""
    ratios = {name: r_hat(draws) for name, draws in chains.items()}
    warnings = [
        f"The chains of {name} have not mixed: R-hat is {ratio:.2f}, and should be under {MIXED}. Take more samples."
        for name, ratio in ratios.items()
        if not ratio < MIXED
    ]
    if "noise_precision" in chains and rate * chains["noise_precision"].mean() > 0.05 * rows / 2:
        warnings.append(
            f"The noise is so small that the hyperprior's rate, {rate:g}, holds its precision down. Lower it."
        )
    sizes = {name: effective_size(draws) for name, draws in chains.items()}
    return {"chains": {name: draws.tolist() for name, draws in chains.items()}, "r_hat": ratios, "ess": sizes}, warnings
