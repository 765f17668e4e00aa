"""What sampling returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dtomo.api.results import ResultArray, array_of
from dtomo.api.temporary import Temporary
from dtomo.errors import DtomoError
from dtomo.pipeline.jobs.work import Answer
from dtomo.store.records import Summary

if TYPE_CHECKING:
    import arviz

LARGEST_SKEWNESS = 1.5  # beyond it, the correction of an interval is no longer small


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """The distribution of x given the data, as far as the samples tell. `sample` and `sample_scan` return it.

    Attributes
    ----------
    mean, std, map : ndarray or dask.array.Array
        The mean, the standard deviation, and the mode. They are lazy Dask arrays if they are stored.
    samples : int
        How many were drawn.
    draws : ndarray, dask.array.Array or None
        The samples themselves along the first axis, if they were kept.
    noise_precision, prior_precision : float or None
        λ and δ: as given, as estimated, or the mean of their chains.
    chains : dict of ndarray
        (chain, draw) for each precision that was sampled.
    r_hat, ess : dict of float
        For each of those, how well the chains have mixed, and their effective size.
    unconverged : int
        The number of solves that missed their tolerance.
    weights, effective_samples, model_evaluations
        For a nonlinear model: each sample's weight, what they count as together, and the calls of the model.
    notices : list of str
        What was assumed, and the warnings.
    output : str or None
        The store.
    record : dict
        All that the run found, as its store keeps it.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> posterior = dtomo.sample(np.eye(5), np.ones(5), samples=16, noise_precision=100, prior_precision=1)
    >>> posterior.samples, posterior.std.shape
    (16, (5,))
    """

    mean: ResultArray
    std: ResultArray
    map: ResultArray
    samples: int
    noise_precision: float | None
    prior_precision: float | None
    chains: dict[str, np.ndarray]
    r_hat: dict[str, float]
    ess: dict[str, float]
    unconverged: int
    draws: "ResultArray | None"
    weights: np.ndarray | None
    effective_samples: float | None
    model_evaluations: int | None
    notices: list[str]
    output: str | None
    record: Summary
    _skewness: "ResultArray | None"
    _owner: Temporary | None

    @property
    def median(self) -> ResultArray:
        """Each unknown's median: from the draws if they were kept, and else from their moments.

        Examples
        --------
        >>> import numpy as np
        >>> import dtomo
        >>> posterior = dtomo.sample(np.eye(5), np.ones(5), noise_precision=1e6, prior_precision=1)
        >>> posterior.median.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0]
        """
        if self.draws is not None:
            return self._quantiles([0.5])[0]
        if self._skewness is None:  # a symmetric distribution
            return self.mean
        # Cornish and Fisher's first correction, as for an interval.
        skew = self._skewness.clip(-LARGEST_SKEWNESS, LARGEST_SKEWNESS) / 6
        return (self.mean - skew * self.std).clip(0)

    @property
    def precision_ratio(self) -> np.ndarray | None:
        """The chain of δ / λ as (chain, draw), or None unless there are both and one of them was sampled.

        It is the strength of the regularisation: the square of the α of `tikhonov` with `regularizer="gradient"`.

        Examples
        --------
        >>> import dtomo
        >>> problem = dtomo.problems.deblurring(16, dimensions=1, boundary="periodic").with_noise(0.01)
        >>> dtomo.sample(problem.A, problem.b, samples=40, boundary="periodic").precision_ratio.shape
        (4, 10)
        """
        prior = self.chains.get("prior_precision", self.prior_precision)
        noise = self.chains.get("noise_precision", self.noise_precision)
        if not self.chains or prior is None or noise is None:
            return None
        return np.asarray(prior / noise)

    def interval(self, level: float = 0.95) -> tuple[ResultArray, ResultArray]:
        """Each unknown's credible interval: from the draws if they were kept, and else from their moments.

        Parameters
        ----------
        level : float, default 0.95
            The probability inside it.

        Returns
        -------
        low, high : ndarray or dask.array.Array
            Its ends.

        Examples
        --------
        >>> import numpy as np
        >>> import dtomo
        >>> posterior = dtomo.sample(np.eye(5), np.ones(5), noise_precision=100, prior_precision=1)
        >>> low, high = posterior.interval(0.99)
        >>> bool((low < 1).all() and (1 < high).all())
        True
        """
        if not 0 < level < 1:
            raise DtomoError(f"level must lie between 0 and 1, not {level!r}.")
        if self.draws is None:
            return self._interval_by_moments(level)
        low, high = self._quantiles([(1 - level) / 2, (1 + level) / 2])
        return low, high

    def _quantiles(self, levels: list[float]) -> np.ndarray:
        draws = np.asarray(self.draws)
        if self.weights is None:
            return np.quantile(draws, levels, axis=0, method="weibull")
        return np.quantile(draws, levels, axis=0, method="inverted_cdf", weights=self.weights)

    def _interval_by_moments(self, level: float) -> tuple[ResultArray, ResultArray]:
        from scipy.stats import t

        # Student's t allows for the error of the mean and the spread themselves.
        quantile = t.ppf((1 + level) / 2, max(1, self.samples - 1))
        reach = float(quantile * np.sqrt(1 + 1 / self.samples))
        if self._skewness is None:
            return self.mean - reach * self.std, self.mean + reach * self.std
        # Cornish and Fisher's first correction, for samples that a bound at zero has skewed.
        skew = (reach**2 - 1) / 6 * self._skewness.clip(-LARGEST_SKEWNESS, LARGEST_SKEWNESS)
        low = self.mean + (skew - reach) * self.std
        high = self.mean + (skew + reach) * self.std
        return low.clip(0), high

    def to_arviz(self) -> "arviz.InferenceData":
        """The chains of the precisions, for ArviZ's plots and diagnostics.

        Returns
        -------
        arviz.InferenceData
            With a variable for each precision that was sampled.

        Examples
        --------
        >>> import dtomo
        >>> problem = dtomo.problems.deblurring(16, dimensions=1, boundary="periodic").with_noise(0.01)
        >>> posterior = dtomo.sample(problem.A, problem.b, samples=40, boundary="periodic")
        >>> posterior.to_arviz().posterior["prior_precision"].shape
        (4, 10)
        """
        try:
            import arviz
        except ImportError as error:
            raise DtomoError("to_arviz needs ArviZ: pip install arviz.") from error

        if not self.chains:
            raise DtomoError("No precision was sampled, so there are no chains.")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.chains)
        return arviz.from_dict({"posterior": self.chains})

    def __repr__(self) -> str:
        return f"<posterior of shape {tuple(self.mean.shape)}, from {self.samples} samples>"

    def _repr_html_(self) -> str:
        from dtomo.plot.cards import card, image_tag

        facts = {"Shape": "×".join(map(str, self.mean.shape)), "Samples": str(self.samples)}
        for name, value in (("noise_precision", self.noise_precision), ("prior_precision", self.prior_precision)):
            if value is None:
                continue
            text = f"{value:.4g}"
            if name in self.chains:
                text += f" (R-hat {self.r_hat[name]:.2f}, {self.ess[name]:.0f} effective)"
            facts[name.replace("_", " ").capitalize()] = text
        if self.effective_samples:
            facts["Effective samples"] = f"{self.effective_samples:.0f}"
        pictures = [
            image_tag(_middle(self.mean), "mean"),
            image_tag(_middle(self.std), "standard deviation", cmap="magma"),
        ]
        return card("Posterior", facts, pictures, self.notices)


def _middle(values: ResultArray) -> ResultArray:
    if values.ndim == 3:
        return values[len(values) // 2]
    return values


def posterior_of(answer: Answer, owner: Temporary | None) -> Posterior:
    summary = answer.summary
    level = "/0" if "voxel_size" in summary else ""  # a scan's arrays are images with levels
    arrays = {name: array_of(answer, name + level, owner) for name in summary["stored"]}
    draws = None
    if "draws" in arrays:
        draws = np.moveaxis(arrays["draws"], -1, 0)
    return Posterior(
        mean=arrays["mean"],
        std=arrays["std"],
        map=arrays["map"],
        samples=summary["samples"],
        noise_precision=summary["noise_precision"],
        prior_precision=summary["prior_precision"],
        chains={name: np.array(values) for name, values in summary["chains"].items()},
        r_hat=summary["r_hat"],
        ess=summary["ess"],
        unconverged=summary["unconverged"],
        draws=draws,
        weights=summary.get("weights"),
        effective_samples=summary.get("effective_samples"),
        model_evaluations=summary.get("model_evaluations"),
        notices=list(summary["notices"]),
        output=summary.get("output"),
        record=summary,
        _skewness=arrays.get("skewness"),
        _owner=owner,
    )
