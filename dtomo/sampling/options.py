"""The options of `sample`."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class SampleOptions:
    samples: int = 200
    noise_precision: float | None = None
    prior_precision: float | None = None
    boundary: str = "dirichlet"
    seed: int = 0
    hierarchical: bool = True  # a precision that is not given is sampled, and not fixed at its estimate
    chains: int | None = None
    warmup: int | None = None
    hyperprior: tuple[float, float] = (1.0, 1e-4)  # shape and rate of each precision's gamma prior
    tolerance: float | None = None
    max_iterations: int | None = None
    nonnegative: bool = False
    likelihood: str = "gaussian"
    background: Any = None
    keep_draws: bool = False
    streaming: bool | None = None

    @property
    def unknown(self) -> list[str]:
        names = ("prior_precision",) if self.likelihood == "poisson" else ("noise_precision", "prior_precision")
        return [name for name in names if getattr(self, name) is None]

    @property
    def is_gibbs(self) -> bool:
        return self.hierarchical and bool(self.unknown)

    @property
    def is_constrained(self) -> bool:
        return self.nonnegative or self.likelihood == "poisson"

    @property
    def chain_count(self) -> int:
        return self.chains or 4

    @property
    def draws_a_chain(self) -> int:
        return -(-self.samples // self.chain_count)

    @property
    def warmup_sweeps(self) -> int:
        return max(10, self.draws_a_chain // 4) if self.warmup is None else self.warmup
