"""The options of the solvers. Which of them a method takes stands in its own file, in `solvers/`."""

from collections.abc import Sequence
from math import inf
from typing import TYPE_CHECKING, Annotated

from dtomo.errors import DtomoError, one_of, positive_number
from dtomo.options import parsers
from dtomo.options.denoisers import SlabFunction, as_denoiser
from dtomo.options.option import Flag, Option, among, at_least, not_negative
from dtomo.options.run_options import BOUNDARIES, SeedOption, StreamingOption

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

    from dtomo.array_types import ArrayInput, ArraySource, PerSystem
    from dtomo.operators.matrix_sources import OperatorLike

STOPS = ("auto", "discrepancy", "weighted-discrepancy", "monotone", "ncp", "none")
RELAXATIONS = ("auto", "line", "psi1", "psi2", "psi1mod", "psi2mod")
ORDERS = ("cyclic", "symmetric", "random")
APPROXIMATIONS = ("unit", "path-length")
REGULARIZERS = ("identity", "gradient", "laplacian")
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
TAU = 1.02


def _stop(name: str, value: str | None) -> str | None:
    if value is None or one_of(name, value, STOPS) == "none":
        return None
    return value


def _relaxation(name: str, value: str | float | None) -> str | float:
    if value is None:
        return "auto"
    if isinstance(value, str):
        return one_of(name, value, RELAXATIONS)
    return positive_number(name, value)


def _noise_norm(name: str, value: "ArrayLike") -> "PerSystem":
    import numpy as np

    norms = [not_negative(name, norm) for norm in np.ravel(value).tolist()]
    if np.ndim(value):
        return np.array(norms)
    return norms[0]


def _start(name: str, value: "ArrayInput") -> "ArrayInput":
    if isinstance(value, str):
        return one_of(name, value, ("fbp",))
    return value


def _tikhonov(name: str, value: str | float) -> str | float:
    if isinstance(value, str):  # the method knows its own rules
        return value
    return not_negative(name, value)


def _regularizer(name: str, value: "OperatorLike") -> "OperatorLike":
    if isinstance(value, str) and not any(mark in value for mark in "./\\"):  # a file's name has one of those
        return one_of(name, value, REGULARIZERS)
    return value


def has_own_regularizer(options: "SolveOptions") -> bool:
    """Whether L is a matrix or its file, and not one of the names."""
    L = options["regularizer"]
    return L is not None and not (isinstance(L, str) and L in REGULARIZERS)


def _bounds(name: str, value: Sequence["ArrayInput | None"]) -> tuple["ArraySource | float | None", ...]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise DtomoError(f"{name} must be (low, high), each a number, an array or None, not {value!r}.")
    low = _bound(value[0])
    high = _bound(value[1])
    # Arrays are compared later, where they are loaded.
    least = low if isinstance(low, float) else -inf
    most = high if isinstance(high, float) else inf
    if not least <= most or least == inf or most == -inf:
        raise DtomoError(f"{name} must have low at or below high, not ({least:g}, {most:g}).")
    return low, high


def _bound(value: "ArrayInput | None") -> "ArraySource | float | None":
    from dtomo.array_checks import real_array

    if value is None:
        return None
    array = real_array("Each bound", value)
    if not array.shape:
        return float(array[()])
    return array


def are_open(bounds: "Sequence[ArrayInput | None] | np.ndarray | None") -> bool:
    """Whether bounds were given, with neither end."""
    return bounds is not None and all(bound is None for bound in bounds)


MethodName = Annotated[
    str,
    Option(
        "tv for the cleanest picture, fbp for the quickest, cgls, sirt, block-kaczmarz, or another.",
        "cgls",
        flag=Flag("M"),
    ),
]
Relaxation = Annotated[
    str | float | None,
    Option(
        "The step length: a number, auto, line, psi1, psi2, psi1mod or psi2mod.",
        "auto",
        _relaxation,
        Flag("R", parsers.number_or_word),
    ),
]
Smoothing = Annotated[
    float, Option("Scales the strength that tv chooses: below 1 is crisper, above is calmer.", 1.0, positive_number)
]
RayWeights = Annotated[
    "ArrayInput | None",
    Option(
        "A weight for each ray, or counts to take them from the photon counts.",
        flag=Flag("counts|FILE", array_unless=("counts",)),
    ),
]
Filter = Annotated[
    str | None,
    Option(
        "Of filtered back-projection: ramp, shepp-logan, cosine, hamming or hann.", check=among(FILTERS), flag=Flag("F")
    ),
]


class IterationOptions(SeedOption, total=False):
    """The solver's options that `dtomo.analysis` takes too."""

    bounds: Annotated[
        "Sequence[ArrayInput | None] | np.ndarray | None",
        Option(
            "The least and the most that x may be. Either end may be left open, as in 0: or (0, None).",
            check=_bounds,
            flag=Flag("LOW:HIGH", parsers.interval),
        ),
    ]
    subsets: Annotated[
        int | None, Option("How many subsets the views are dealt into. Up to 10 by default.", check=at_least(1))
    ]
    order: Annotated[
        str | None,
        Option(
            "Of Kaczmarz's rows: cyclic, which is the default, symmetric or random.",
            check=among(ORDERS),
            flag=Flag("ORDER"),
        ),
    ]


class SolveOptions(IterationOptions, StreamingOption, total=False):
    method: MethodName
    stop: Annotated[
        str | None,
        Option(
            "When to stop: auto, discrepancy, weighted-discrepancy, monotone, ncp or none.", "auto", _stop, Flag("S")
        ),
    ]
    max_iterations: Annotated[
        int | None, Option("Stop after this many iterations at the latest.", check=at_least(0), flag=Flag("N"))
    ]
    noise_norm: Annotated[
        "float | np.floating | np.ndarray | Sequence[float] | None",
        Option(
            "The norm of the noise in the data. It is read off them by default.",
            check=_noise_norm,
            flag=Flag("FLOAT", float),
        ),
    ]
    tau: Annotated[float, Option("Stop at this multiple of the noise's norm.", TAU, positive_number)]
    relaxation: Relaxation
    spectral_radius: Annotated[
        float | None, Option("Of the iteration's matrix, if known. It spares an estimate.", check=positive_number)
    ]
    x0: Annotated[
        "ArrayInput | None",
        Option(
            "Where to start: fbp, or values such as an earlier result. "
            "By default zero, or for cgls on a scan a smoothed FBP.",
            check=_start,
            flag=Flag("fbp|FILE", array_unless=("fbp",)),
        ),
    ]
    approximation: Annotated[
        str | None,
        Option(
            "Take every nonzero of A as one: unit, or path-length to allow for each ray's true length.",
            check=among(APPROXIMATIONS),
            flag=Flag("KIND"),
        ),
    ]
    augment: Annotated[
        "ArrayInput | OperatorLike | None",
        Option("Extra vectors for the Krylov subspace, one in each column.", flag=Flag("FILE", array_unless=())),
    ]
    preconditioner: Annotated[
        "OperatorLike | None",
        Option(
            "Of cg, so for solve alone: jacobi, a matrix that stands for the inverse of A, or its diagonal.",
            flag=Flag("jacobi|FILE"),
        ),
    ]
    tikhonov: Annotated[
        str | float | None,
        Option(
            "The weight α of Tikhonov's penalty, or how to choose it: discrepancy or gcv.",
            check=_tikhonov,
            flag=Flag("ALPHA|RULE", parsers.number_or_word),
        ),
    ]
    regularizer: Annotated[
        "OperatorLike | None",
        Option(
            "Tikhonov's L: identity, which is the default, gradient, laplacian, or a matrix of your own.",
            check=_regularizer,
            flag=Flag("L|FILE"),
        ),
    ]
    boundary: Annotated[
        str | None,
        Option(
            "Of the regularizer: dirichlet, which is the default, periodic or neumann.",
            check=among(BOUNDARIES),
            flag=Flag("KIND"),
        ),
    ]
    strength: Annotated[
        float | None,
        Option("The weight of total variation. It is chosen from the data by default.", check=not_negative),
    ]
    smoothing: Smoothing
    rounds: Annotated[
        int | None,
        Option(
            "How often tv denoises an FBP, or 0 for its slower iteration. It is chosen from the data by default.",
            check=at_least(0),
            flag=Flag("N"),
        ),
    ]
    denoiser: Annotated[
        "SlabFunction | None",
        Option(
            "A function that denoises a slab of (z, y, x), in the place of total variation in the rounds of tv.",
            check=as_denoiser,
            flag=None,
        ),
    ]
    denoiser_reach: Annotated[
        int | None,
        Option("The slices to either side that bear on a slice in the denoiser.", check=at_least(0), flag=None),
    ]
    weights: RayWeights
    mask: Annotated[
        "ArrayInput | None", Option("Rays with a zero here are left out.", flag=Flag("FILE", array_unless=()))
    ]
    filter: Filter
    truth: Annotated[
        "ArrayInput | None", Option("A known solution, against which each iterate's error is recorded.", flag=None)
    ]


def level_is_given(options: SolveOptions) -> bool:
    """Whether the user has said at which residual to end, which then goes before held-out views."""
    return options["noise_norm"] is not None or options["tau"] != TAU


def asks_for_the_minimiser(options: SolveOptions) -> bool:
    """A strength alone does. With `rounds` it asks for the picture that a run with that strength gave."""
    return options["strength"] is not None and options["rounds"] is None
