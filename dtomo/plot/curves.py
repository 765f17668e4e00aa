"""Curves of runs, of singular values and of chains. Each takes `ax` to draw into, and returns the figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.plot.style import BLUE, GREY, ORANGE, axes_for, new_figure


def _labelled(results: Any) -> dict[str, Any]:
    if isinstance(results, list | tuple) and all(hasattr(result, "method") for result in results):
        return {f"{number}: {result.method}": result for number, result in enumerate(results, 1)}
    return dict(results) if isinstance(results, Mapping) else {getattr(results, "method", ""): results}


def _iterations(ax: Any, ylabel: str) -> Any:
    ax = axes_for(ax, "iteration", ylabel)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def draw_residuals(ax: Any, curves: Mapping[str, Any], noise_norm: Any) -> Any:
    ax = _iterations(ax, "residual norm")
    values = [np.array(norms, float) for norms in curves.values()]
    for label, norms in zip(curves, values, strict=True):
        ax.plot(
            np.arange(1, len(norms) + 1),
            norms,
            marker="." if len(norms) < 60 else "",
            label=label if norms.ndim == 1 else None,
        )
    if noise_norm is not None and np.mean(noise_norm) > 0:
        ax.axhline(np.mean(noise_norm), color=GREY, linestyle="--", label="noise level")
    if any((norms > 0).any() for norms in values):
        ax.set_yscale("log")
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax.figure


def convergence(results: Any, *, ax: Any = None) -> Any:
    """The residual against the noise level, for a result, a list of them, or {label: result}."""
    results = _labelled(results)
    curves = {label: result.history["residual_norm"] for label, result in results.items()}
    return draw_residuals(ax, curves, next(iter(results.values())).noise_norm)


def semi_convergence(results: Any, *, ax: Any = None) -> Any:
    """The error of each iterate with its minimum marked, for results of runs that were given `truth`, or for arrays."""
    ax = _iterations(ax, "relative error")
    for label, result in _labelled(results).items():
        if hasattr(result, "history") and "error" not in result.history:
            raise DtomoError("This run did not record its errors. Solve again with truth=.")
        errors = np.asarray(result.history["error"] if hasattr(result, "history") else result)
        (line,) = ax.semilogy(np.arange(1, len(errors) + 1), errors, label=label or "error")
        ax.plot(np.argmin(errors) + 1, errors.min(), "o", color=line.get_color())
    ax.legend()
    return ax.figure


def picard(singular_values: Any, coefficients: Any, *, ax: Any = None) -> Any:
    """Takes what `dtomo.analysis.picard` returns. Noise begins where the coefficients stop falling."""
    ax = axes_for(ax, "index i", "")
    values, along = np.asarray(singular_values), np.abs(coefficients)
    index = np.arange(1, len(values) + 1)
    ax.semilogy(index, values, ".-", color=GREY, label="σᵢ")
    ax.semilogy(index, along, "x", color=BLUE, label="|uᵢᵀ b|")
    ax.semilogy(
        index, along / np.where(values > 0, values, np.nan), "o", color=ORANGE, fillstyle="none", label="|uᵢᵀ b| / σᵢ"
    )
    ax.legend()
    return ax.figure


def filter_factors(singular_values: Any, factors: Any, *, ax: Any = None) -> Any:
    """`factors` is one array, or {label: array}."""
    ax = axes_for(ax, "singular value", "filter factor")
    for label, values in _labelled(factors).items():
        ax.loglog(singular_values, np.abs(values), ".-", label=label or "filter factors")
    ax.legend()
    return ax.figure


def ncp(residuals: Any, *, ax: Any = None) -> Any:
    """The normalised cumulative periodogram of a vector, or of {label: vector}. White noise follows the diagonal."""
    ax = axes_for(ax, "frequency, as a share of the highest", "cumulative share of the power")
    for label, residual in _labelled(residuals).items():
        lines = np.atleast_2d(residual).reshape(-1, np.shape(residual)[-1])
        power = (abs(np.fft.rfft(lines))[:, 1:] ** 2).mean(axis=0)
        ax.plot(
            np.linspace(0, 1, len(power) + 1),
            np.append(0, power.cumsum() / (power.sum() or 1)),
            label=label or "residual",
        )
    ax.plot([0, 1], [0, 1], "--", color=GREY, label="white noise")
    ax.legend()
    return ax.figure


def chains(posterior: Any) -> Any:
    """The trace and the histogram of each precision that was sampled, for a posterior or {name: (chain, draw)}."""
    traces = posterior if isinstance(posterior, Mapping) else posterior.chains
    if not traces:
        raise DtomoError("Both precisions were given, so there are no chains to draw.")
    figure = new_figure(9, 2.6 * len(traces))
    rows = figure.subplots(len(traces), 2, squeeze=False, width_ratios=(2, 1))
    for (trace, histogram), (name, draws) in zip(rows, traces.items(), strict=True):
        axes_for(trace, "draw", name.replace("_", " ")).plot(np.transpose(draws), linewidth=0.7)
        axes_for(histogram, name.replace("_", " "), "draws").hist(np.ravel(draws), bins=30, color=BLUE)
    return figure
