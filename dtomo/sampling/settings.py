"""What follows from the sampler's options, and which of them go together."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

from dtomo.errors import DtomoError
from dtomo.options.option import checked
from dtomo.options.sample_options import HYPERPRIOR, SampleOptions

DEFAULT_CHAINS = 4
LEAST_WARMUP = 10
PRECISIONS = ("noise_precision", "prior_precision")


@dataclass(frozen=True)
class Settings:
    options: SampleOptions

    @classmethod
    def of(cls, given: Mapping[str, object]) -> "Settings":
        """The sampler's options among the `given` ones, checked."""
        options = checked(SampleOptions, given)
        settings = cls(options)
        if settings.is_poisson and options["noise_precision"] is not None:
            raise DtomoError("Poisson data have their noise built in, and take no noise_precision.")
        if options["background"] is not None and not settings.is_poisson:
            raise DtomoError("background goes with likelihood='poisson'.")
        is_tuned = (options["chains"], options["warmup"], options["hyperprior"]) != (None, None, HYPERPRIOR)
        if is_tuned and not settings.is_gibbs:
            raise DtomoError(
                "chains, warmup and hyperprior belong to the Gibbs sampler, "
                "which runs only when a precision is sampled."
            )
        return settings

    @property
    def is_poisson(self) -> bool:
        return self.options["likelihood"] == "poisson"

    @property
    def unknown(self) -> list[str]:
        """The precisions that the model has, and that were not given."""
        names = []
        if self.options["noise_precision"] is None and not self.is_poisson:
            names.append("noise_precision")
        if self.options["prior_precision"] is None:
            names.append("prior_precision")
        return names

    @property
    def is_gibbs(self) -> bool:
        return self.options["hierarchical"] and bool(self.unknown)

    @property
    def is_constrained(self) -> bool:
        return self.options["nonnegative"] or self.is_poisson

    @property
    def chain_count(self) -> int:
        return self.options["chains"] or DEFAULT_CHAINS

    @property
    def draws_a_chain(self) -> int:
        return ceil(self.options["samples"] / self.chain_count)

    @property
    def warmup_sweeps(self) -> int:
        if self.options["warmup"] is not None:
            return self.options["warmup"]
        return max(LEAST_WARMUP, self.draws_a_chain // 4)
