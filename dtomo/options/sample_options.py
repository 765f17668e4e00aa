"""The options of the samplers."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, TypedDict

from dtomo.errors import DtomoError, positive_number
from dtomo.options.option import Flag, Option, among, at_least, not_negative
from dtomo.options.run_options import BOUNDARIES, SeedOption, StreamingOption

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike
    from scipy.sparse import sparray

    from dtomo.array_types import ArrayInput

HYPERPRIOR = (1.0, 1e-4)
# A scan is large, so it gets fewer and rougher samples than a system does.
SCAN_DEFAULTS = {"samples": 64, "hierarchical": False, "tolerance": 1e-3}


def _hyperprior(name: str, value: Sequence[float]) -> tuple[float, ...]:
    import numpy as np

    if np.shape(value) != (2,):
        raise DtomoError(f"{name} must be (shape, rate), not {value!r}.")
    return tuple(positive_number(f"Each entry of {name}", entry) for entry in value)


def _background(name: str, value: "float | np.ndarray") -> "float | np.ndarray":
    import numpy as np

    if np.ndim(value):
        return value
    return not_negative(name, value)


class SampleOptions(SeedOption, StreamingOption, total=False):
    samples: Annotated[int, Option("How many samples to draw.", 200, at_least(2), Flag("N"))]
    noise_precision: Annotated[
        float | None,
        Option("One over the noise's variance. It is found from the data by default.", check=positive_number),
    ]
    prior_precision: Annotated[
        float | None,
        Option("Of the differences between neighbours. It is found from the data by default.", check=positive_number),
    ]
    boundary: Annotated[
        str, Option("Of the prior: dirichlet, periodic or neumann.", "dirichlet", among(BOUNDARIES), Flag("KIND"))
    ]
    hierarchical: Annotated[
        bool, Option("Sample the precisions that are not given too, by Gibbs. It is far slower.", True)
    ]
    chains: Annotated[int | None, Option("The number of Gibbs chains. Four by default.", check=at_least(1))]
    warmup: Annotated[int | None, Option("The sweeps of each Gibbs chain that are dropped.", check=at_least(0))]
    hyperprior: Annotated[
        "Sequence[float]", Option("The shape and rate of each precision's gamma prior.", HYPERPRIOR, _hyperprior, None)
    ]
    tolerance: Annotated[float | None, Option("Of the solve behind each sample.", check=positive_number)]
    max_iterations: Annotated[
        int | None, Option("The most iterations of the solve behind each sample.", check=at_least(1), flag=Flag("N"))
    ]
    nonnegative: Annotated[bool, Option("Keep the samples at or above zero.", False)]
    likelihood: Annotated[
        str, Option("Of the data: gaussian, or poisson for counts.", "gaussian", among(("gaussian", "poisson")), None)
    ]
    background: Annotated[
        "ArrayInput | None", Option("The counts that Poisson data have without any x.", check=_background, flag=None)
    ]
    keep_draws: Annotated[bool, Option("Keep every sample, and not only their moments.", False, flag=None)]


class NonlinearOptions(TypedDict, total=False):
    jacobian: Annotated[
        "Callable[[np.ndarray], ArrayLike | sparray] | None",
        Option("For a nonlinear model: the function of x that gives its Jacobian.", flag=None),
    ]
    x0: Annotated["ArrayLike | None", Option("For a nonlinear model: where the search for the mode begins.", flag=None)]
    prior: Annotated[
        "ArrayLike | sparray",
        Option("For a nonlinear model: laplacian, identity, flat, or a matrix D.", "laplacian", flag=None),
    ]
    prior_mean: Annotated["ArrayLike", Option("For a nonlinear model: the mean of the prior.", 0.0, flag=None)]
