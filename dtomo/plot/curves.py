"""Curves of runs, of singular values and of chains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from dtomo.array_types import Location
from dtomo.errors import DtomoError
from dtomo.plot.style import BLUE, GREY, ORANGE, axes_for, figure_of, new_figure
from dtomo.plot.subjects import PosteriorLike, ResolutionLike, ResultLike, Sliceable
from dtomo.plot.volumes import store_behind

FEW_ITERATIONS = 60  # a shorter curve has a dot for each
HISTOGRAM_BINS = 30

Curve = TypeVar("Curve")  # what one curve is drawn from: a result or an array
Run = ResultLike | Sliceable | Location  # an array only as `open_volume` returns it


def _labelled(given: Curve | Sequence[Curve] | Mapping[str, Curve]) -> dict[str, Curve]:
    """Each curve by its label. A result's own label is its method, and an array has none."""
    if isinstance(given, Mapping):
        return dict(given)
    # A list of results is several curves, but a list of numbers is one.
    if isinstance(given, list | tuple) and all(hasattr(item, "method") for item in given):
        return {f"{number}: {result.method}": result for number, result in enumerate(given, 1)}
    label = getattr(given, "method", "")
    return {label: cast(Curve, given)}


@dataclass(frozen=True)
class _Residuals:
    method: str
    history: Mapping[str, ArrayLike]
    noise_norm: ArrayLike | None


def _run_of(run: Run) -> _Residuals:
    if hasattr(run, "history"):
        result = cast(ResultLike, run)
        return _Residuals(result.method, result.history, result.noise_norm)
    record = store_behind(run).record
    if "history" not in record:
        raise DtomoError("This store holds no history of iterations.")
    return _Residuals(record["method"], cast(Mapping[str, ArrayLike], record["history"]), record["noise_norm"])


def _iteration_axes(ax: Axes | None, ylabel: str) -> Axes:
    ax = axes_for(ax, "iteration", ylabel)
    ax.locator_params(axis="x", integer=True)
    return ax


def _from_one(values: np.ndarray) -> np.ndarray:
    """1, 2, 3, … with a number for each value."""
    return np.arange(1, len(values) + 1)


def draw_residuals(ax: Axes | None, curves: Mapping[str, ArrayLike], noise_norm: ArrayLike | None) -> Figure:
    """Norms by iteration. A curve of several right-hand sides has a column for each, and is left out of the legend."""
    ax = _iteration_axes(ax, "residual norm")
    has_positive_norm = False
    for label, curve in curves.items():
        norms = np.array(curve, float)
        marker = "." if len(norms) < FEW_ITERATIONS else ""
        ax.plot(_from_one(norms), norms, marker=marker, label=label if norms.ndim == 1 else None)
        if (norms > 0).any():
            has_positive_norm = True

    if noise_norm is not None:
        noise_level = np.asarray(noise_norm).mean()
        if noise_level > 0:
            ax.axhline(noise_level, color=GREY, linestyle="--", label="noise level")

    # Matplotlib warns of a log scale without a positive value, and of a legend without a label.
    if has_positive_norm:
        ax.set_yscale("log")
    _, labels = ax.get_legend_handles_labels()
    if labels:
        ax.legend()
    return figure_of(ax)


def convergence(results: Run | Sequence[Run] | Mapping[str, Run], *, ax: Axes | None = None) -> Figure:
    """The norm of the residual at each iteration, against the noise level.

    Parameters
    ----------
    results : Result, list of Result, or dict
        One run, several, or {label: result}. The noise level is that of the first. A store's path, or what
        `open_volume` returns, serves as a result.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> import dtomo
    >>> from dtomo import plot, problems
    >>> problem = problems.shaw(32).with_noise(0.01)
    >>> result = dtomo.solve(problem.A, problem.b, method="cgls", noise_norm=problem.noise_norm)
    >>> figure = plot.convergence(result)
    >>> [line.get_label() for line in figure.axes[0].lines]
    ['cgls', 'noise level']
    """
    if isinstance(results, Mapping):
        runs = {label: _run_of(run) for label, run in results.items()}
    elif isinstance(results, list | tuple):
        runs = _labelled([_run_of(run) for run in results])
    else:
        runs = _labelled(_run_of(cast(Run, results)))
    curves = {label: run.history["residual_norm"] for label, run in runs.items()}
    first_run = next(iter(runs.values()))
    return draw_residuals(ax, curves, first_run.noise_norm)


def semi_convergence(
    results: ResultLike | ArrayLike | Sequence[ResultLike] | Mapping[str, ResultLike | ArrayLike],
    *,
    ax: Axes | None = None,
) -> Figure:
    """The error of each iterate, with its minimum marked: it falls until the noise comes in, and then grows.

    Parameters
    ----------
    results : Result, array_like, list of Result, or dict
        A run that was given `truth`, or its errors as an array; several runs; or {label: result or array}, such as
        `dtomo.analysis.error_split` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> import dtomo
    >>> from dtomo import plot, problems
    >>> A, b, x = problems.shaw(32).with_noise(0.01)
    >>> result = dtomo.solve(A, b, truth=x, stop=None, max_iterations=12)
    >>> plot.semi_convergence(result).axes[0].get_ylabel()
    'relative error'
    """
    ax = _iteration_axes(ax, "relative error")
    runs: dict[str, ResultLike | ArrayLike] = _labelled(results)
    for label, run in runs.items():
        errors = _errors_of(run)
        (line,) = ax.semilogy(_from_one(errors), errors, label=label or "error")
        best_iteration = np.argmin(errors) + 1
        ax.plot(best_iteration, errors.min(), "o", color=line.get_color())
    ax.legend()
    return figure_of(ax)


def _errors_of(run: ResultLike | ArrayLike) -> np.ndarray:
    if not hasattr(run, "history"):
        return np.asarray(run)
    if "error" not in run.history:
        raise DtomoError("This run did not record its errors. Solve again with truth=.")
    return np.asarray(run.history["error"])


def picard(singular_values: ArrayLike, coefficients: ArrayLike, *, ax: Axes | None = None) -> Figure:
    """The Picard plot: σᵢ, the size of uᵢᵀb, and their ratio. Noise begins where the coefficients stop falling.

    Parameters
    ----------
    singular_values : array_like
        The σᵢ, as `dtomo.analysis.picard` returns them.
    coefficients : array_like
        The uᵢᵀb, likewise.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> from dtomo import analysis, plot, problems
    >>> A, b, x = problems.shaw(32).with_noise(0.01)
    >>> singular_values, coefficients = analysis.picard(A, b)
    >>> figure = plot.picard(singular_values, coefficients)
    >>> len(figure.axes[0].lines)
    3
    """
    ax = axes_for(ax, "index i", "")
    sigma = np.asarray(singular_values)
    in_data = np.abs(coefficients)
    in_solution = in_data / np.where(sigma > 0, sigma, np.nan)  # NaN is not drawn
    index = _from_one(sigma)
    ax.semilogy(index, sigma, ".-", color=GREY, label="σᵢ")
    ax.semilogy(index, in_data, "x", color=BLUE, label="|uᵢᵀ b|")
    ax.semilogy(index, in_solution, "o", color=ORANGE, fillstyle="none", label="|uᵢᵀ b| / σᵢ")
    ax.legend()
    return figure_of(ax)


def filter_factors(
    singular_values: ArrayLike, factors: ArrayLike | Mapping[str, ArrayLike], *, ax: Axes | None = None
) -> Figure:
    """The size of each filter factor against its singular value, on log scales.

    Parameters
    ----------
    singular_values : array_like
        The σᵢ, as `dtomo.analysis.picard` returns them.
    factors : array_like or dict
        A factor for each singular value, as `dtomo.analysis.filter_factors` returns them, or {label: factors}.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> import numpy as np
    >>> from dtomo import plot
    >>> sigma = np.geomspace(1, 1e-4, 20)
    >>> figure = plot.filter_factors(sigma, {"Tikhonov": sigma**2 / (sigma**2 + 0.01**2)})
    >>> [line.get_label() for line in figure.axes[0].lines]
    ['Tikhonov']
    """
    ax = axes_for(ax, "singular value", "filter factor")
    curves: dict[str, ArrayLike] = _labelled(factors)
    for label, values in curves.items():
        ax.loglog(singular_values, np.abs(values), ".-", label=label or "filter factors")
    ax.legend()
    return figure_of(ax)


def ncp(residuals: ArrayLike | Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Figure:
    """The normalised cumulative periodogram of a residual. White noise follows the diagonal.

    A curve above the diagonal shows that smooth signal is left, and one below it that noise has been fitted.

    Parameters
    ----------
    residuals : array_like or dict
        One residual, or {label: residual}. With several axes, the power is the mean over its lines along the last.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> from dtomo import analysis, plot, problems
    >>> A, b, x = problems.phillips(64).with_noise(0.01)
    >>> figure = plot.ncp({f"k = {k}": b - A @ analysis.tsvd(A, b, k) for k in (2, 8)})
    >>> [line.get_label() for line in figure.axes[0].lines]
    ['k = 2', 'k = 8', 'white noise']
    """
    ax = axes_for(ax, "frequency, as a share of the highest", "cumulative share of the power")
    curves: dict[str, ArrayLike] = _labelled(residuals)
    for label, residual in curves.items():
        shares = _cumulative_power(residual)
        ax.plot(np.linspace(0, 1, len(shares)), shares, label=label or "residual")
    ax.plot([0, 1], [0, 1], "--", color=GREY, label="white noise")
    ax.legend()
    return figure_of(ax)


def _cumulative_power(residual: ArrayLike) -> np.ndarray:
    """The share of the power up to each frequency. The zero frequency counts for nothing."""
    values = np.asarray(residual)
    lines = values.reshape(-1, values.shape[-1])
    power = (abs(np.fft.rfft(lines))[:, 1:] ** 2).mean(axis=0)
    total = power.sum() or 1  # a constant residual has none
    return np.append(0, power.cumsum() / total)


def chains(posterior: PosteriorLike | Mapping[str, ArrayLike]) -> Figure:
    """The trace and the histogram of each precision that was sampled, and of their ratio δ / λ if both were.

    Parameters
    ----------
    posterior : Posterior or dict
        From a run that sampled at least one precision, or {name: draws}, with the axes (chain, draw).

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, with a row for each chain.

    Examples
    --------
    >>> import dtomo
    >>> from dtomo import plot, problems
    >>> A, b, x = problems.deblurring(32, dimensions=1).with_noise(0.02)
    >>> figure = plot.chains(dtomo.sample(A, b, samples=16))
    >>> [ax.get_ylabel() for ax in figure.axes]
    ['noise precision', 'draws', 'prior precision', 'draws', 'δ / λ', 'draws']
    """
    traces = posterior if isinstance(posterior, Mapping) else posterior.chains
    if not traces:
        raise DtomoError("Both precisions were given, so there are no chains to draw.")
    if not isinstance(posterior, Mapping) and len(traces) > 1 and posterior.precision_ratio is not None:
        traces = {**traces, "δ / λ": posterior.precision_ratio}
    figure = new_figure(9, 2.6 * len(traces))
    rows = figure.subplots(len(traces), 2, squeeze=False, width_ratios=(2, 1))
    for (left, right), (name, draws) in zip(rows, traces.items(), strict=True):
        label = name.replace("_", " ")
        trace = axes_for(left, "draw", label)
        trace.plot(np.transpose(draws), linewidth=0.7)  # a line for each chain
        histogram = axes_for(right, label, "draws")
        histogram.hist(np.ravel(draws), bins=HISTOGRAM_BINS, color=BLUE)
    return figure


def resolution(found: ResolutionLike, *, ax: Axes | None = None) -> Figure:
    """The Fourier shell correlation against the spatial frequency, with its threshold and the resolution.

    Parameters
    ----------
    found : Resolution
        From `dtomo.analysis.resolution`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> from dtomo import analysis, plot, problems
    >>> head = problems.shepp_logan((16, 16, 16))
    >>> [line.get_label() for line in plot.resolution(analysis.resolution(head, head)).axes[0].lines]
    ['correlation', 'half-bit threshold']
    """
    ax = axes_for(ax, f"spatial frequency, in cycles per {found.unit}", "Fourier shell correlation")
    ax.plot(found.frequency, found.correlation, color=BLUE, label="correlation")
    ax.plot(found.frequency, found.threshold, color=GREY, linestyle="--", label=f"{found.criterion} threshold")
    if found.crosses:
        ax.axvline(1 / found.resolution, color=ORANGE, linewidth=1)
    ax.set_xlim(0, found.frequency[-1])
    ax.set_ylim(min(0, found.correlation.min()) - 0.03, 1.03)
    ax.set_title(found.message, fontsize=10)
    ax.legend()
    return figure_of(ax)
