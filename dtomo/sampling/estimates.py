"""Where sampling of a linear model starts: the precisions that make the data likeliest, and the posterior's mode."""

from dataclasses import dataclass, replace

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.random import normal
from dtomo.errors import DtomoError
from dtomo.sampling.draws import ESTIMATE, MODE, Drawer
from dtomo.sampling.moments import first_system, in_every_system

MOST_UPDATES = 25
SETTLED = 0.05  # the change of a precision's logarithm
LARGEST_JUMP = 30  # of a precision in one update, as a factor
FIRST_SIGNAL_TO_NOISE = 1e3  # in power


@dataclass(frozen=True)
class Estimate:
    noise: float
    prior: float
    mode: Vector


def estimate(drawer: Drawer) -> Estimate:
    """Estimate the precisions and the mode, which is in every lane of the drawer."""
    _require_proper(drawer)
    evaluate = drawer.executor.evaluate
    drawer.control.stage = "estimating the precisions"
    narrow = replace(drawer, model=evaluate(drawer.model.for_systems(2)))
    found = _by_mackay(narrow)

    drawer.control.stage = "finding the mode"
    mode = found.mode
    # Without updates there has been no solve yet. A second one is for what the first one's tolerance left.
    for _ in range(1 if drawer.settings.unknown else 2):
        mode = evaluate(narrow.gaussian(mode, found.noise, found.prior, (MODE,), amount=0.0))
    mode = in_every_system(first_system(mode), drawer.model.A.domain)
    if drawer.settings.is_constrained:
        start = mode.clip((0, None))
        if drawer.settings.is_poisson:  # its logarithm needs a start that is above zero
            start = start + 1e-2 * float(evaluate(mode.max()).value)
        mode = drawer.nonnegative(start, found.noise, found.prior, (MODE,), amount=0.0)
    return replace(found, mode=mode)


def _require_proper(drawer: Drawer) -> None:
    """Without a Dirichlet boundary the prior says nothing about the image's mean level, so the data must."""
    A = drawer.model.A
    if drawer.model.D.rank == A.domain.size:
        return
    of_ones = A @ Vector.full(A.domain, 1)
    of_noise = A @ normal(A.domain, (0,))
    flat, rough = drawer.executor.evaluate((of_ones.norm(), of_noise.norm()))
    if flat.value[0] <= 100 * np.finfo(A.dtype).eps * rough.value.max():
        boundary = drawer.settings.options["boundary"]
        raise DtomoError(
            f"The posterior is improper: neither A nor the prior with boundary={boundary!r} changes "
            "when a constant is added to x. Use boundary='dirichlet'."
        )


def _first_guess(drawer: Drawer) -> tuple[float, float]:
    """Little noise, and a prior that weighs as much as the data do on a random image."""
    model = drawer.model
    options = drawer.settings.options
    m, n = model.A.shape
    probe = normal(model.A.domain, (options["seed"], ESTIMATE))
    numbers = drawer.executor.evaluate((model.b.norm2(), model.b.sum(), (model.A @ probe).norm2()))
    power, counts, probe_power = (float(number.value[0]) for number in numbers)
    if options["noise_precision"]:
        noise = options["noise_precision"]
    elif drawer.settings.is_poisson:  # the variance of counts is their mean
        noise = m / max(counts, 1.0)
    else:
        noise = FIRST_SIGNAL_TO_NOISE * m / (power or 1.0)
    prior = options["prior_precision"] or noise * (probe_power or 1.0) / n
    return noise, prior


def _by_mackay(drawer: Drawer) -> Estimate:
    """MacKay's updates, on two lanes: lane 0 finds the mode, and lane 1 a sample.

    Chains must start from this: on a large grid the prior's precision moves only by a hair at each sweep.
    """
    model = drawer.model
    settings = drawer.settings
    A = model.A
    m = A.shape[0]
    x = Vector.full(A.domain, 0)
    noise, prior = _first_guess(drawer)
    shape, rate = settings.options["hyperprior"] if settings.is_gibbs else (0.0, 0.0)

    def updated(precision: float, directions: float, norm2: float) -> float:
        likeliest = (directions + 2 * shape) / (norm2 + 2 * rate + 1e-300)
        return float(np.clip(likeliest, precision / LARGEST_JUMP, precision * LARGEST_JUMP))

    for _ in range(MOST_UPDATES if settings.unknown else 0):
        x = drawer.gaussian(x, noise, prior, (ESTIMATE,), amount=np.array([0.0, 1.0]))
        residual = model.b - A @ x
        numbers = residual.norm2(), model.differences(x).norm2(), residual.reduce(_lane_difference)
        x, (misfit, roughness, difference) = drawer.executor.evaluate((x, numbers))
        determined = float(np.clip(noise * difference.value, 1, m - 1))  # the number of directions that the data fix
        old = np.array([noise, prior])
        if "noise_precision" in settings.unknown:
            noise = updated(noise, m - determined, misfit.value[0])
        if "prior_precision" in settings.unknown:
            prior = updated(prior, determined, roughness.value[0])
        if abs(np.log(old / [noise, prior])).max() < SETTLED:
            break
    return Estimate(noise, prior, in_every_system(first_system(x), A.domain))


def _lane_difference(block: np.ndarray) -> float:
    return float(((block[..., 1] - block[..., 0]) ** 2).sum(dtype=np.float64))
