"""What sampling returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.api.stored import array_of
from dtomo.errors import DtomoError


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """`chains`, `r_hat` and `ess` have an entry for each precision that was sampled, and that precision is their mean.

    `draws` has the samples first, if they were kept. `weights` and `effective_samples` belong to nonlinear models.
    """

    mean: Any
    std: Any
    map: Any
    samples: int
    noise_precision: float | None
    prior_precision: float | None
    chains: dict[str, np.ndarray]
    r_hat: dict[str, float]
    ess: dict[str, float]
    unconverged: int
    draws: Any
    weights: np.ndarray | None
    effective_samples: float | None
    model_evaluations: int | None
    notices: list[str]
    output: str | None
    record: dict[str, Any]
    _skewness: Any
    _owner: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of each unknown's credible interval: from the draws if kept, and else from
        moments.
        """
        from scipy.stats import t

        if not 0 < level < 1:
            raise DtomoError(f"level must lie between 0 and 1, not {level!r}.")
        tails = [(1 - level) / 2, (1 + level) / 2]
        if self.draws is not None:
            how: Any = (
                {"method": "weibull"} if self.weights is None else {"method": "inverted_cdf", "weights": self.weights}
            )
            low, high = np.quantile(np.asarray(self.draws), tails, axis=0, **how)
            return low, high
        # Student's t allows for the error of the mean and the spread themselves.
        reach = float(t.ppf(tails[1], max(1, self.samples - 1)) * np.sqrt(1 + 1 / self.samples))
        if self._skewness is None:
            return self.mean - reach * self.std, self.mean + reach * self.std
        lean = (reach**2 - 1) / 6 * self._skewness.clip(-1.5, 1.5)  # Cornish and Fisher's first correction
        return (self.mean + (lean - reach) * self.std).clip(0), self.mean + (lean + reach) * self.std

    def to_arviz(self) -> Any:
        """The chains as ArviZ's data object."""
        try:
            import arviz
        except ImportError as error:
            raise DtomoError("to_arviz needs ArviZ: pip install arviz.") from error

        if not self.chains:
            raise DtomoError("No precision was sampled, so there are no chains.")
        is_old = int(arviz.__version__.partition(".")[0]) < 1
        return arviz.from_dict(posterior=self.chains) if is_old else arviz.from_dict({"posterior": self.chains})

    def __repr__(self) -> str:
        return f"<posterior of shape {tuple(self.mean.shape)}, from {self.samples} samples>"

    def _repr_html_(self) -> str:
        from dtomo.plot.cards import card, image_tag

        facts = {"Shape": "×".join(map(str, self.mean.shape)), "Samples": self.samples}
        for name in ("noise_precision", "prior_precision"):
            if (value := getattr(self, name)) is not None:
                mixing = (
                    f" (R-hat {self.r_hat[name]:.2f}, {self.ess[name]:.0f} effective)" if name in self.chains else ""
                )
                facts[name.replace("_", " ").capitalize()] = f"{value:.4g}{mixing}"
        if self.effective_samples:
            facts["Effective samples"] = f"{self.effective_samples:.0f}"
        mean, std = (x[len(x) // 2] if x.ndim == 3 else x for x in (self.mean, self.std))
        return card(
            "Posterior",
            facts,
            [image_tag(mean, "mean"), image_tag(std, "standard deviation", cmap="magma")],
            self.notices,
        )


def posterior_of(summary: dict[str, Any], owner: Any) -> Posterior:
    level = "/0" if "voxel_size" in summary else ""  # a scan's are images with levels
    arrays = {name: array_of(summary, name + level, owner) for name in summary["stored"]}
    draws = arrays.get("draws")
    optional: dict[str, Any] = {
        name: summary.get(name) for name in ("weights", "effective_samples", "model_evaluations", "output")
    }
    return Posterior(
        **{name: arrays[name] for name in ("mean", "std", "map")},
        **{
            name: summary[name]
            for name in ("samples", "noise_precision", "prior_precision", "r_hat", "ess", "unconverged")
        },
        **optional,
        chains={name: np.array(values) for name, values in summary["chains"].items()},
        draws=None if draws is None else np.moveaxis(draws, -1, 0),
        notices=list(summary["notices"]),
        record={name: value for name, value in summary.items() if name != "arrays"},
        _skewness=arrays.get("skewness"),
        _owner=owner,
    )
