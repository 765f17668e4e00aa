"""Sampling a linear model: many independent samples at once, or Gibbs chains side by side."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.random import generator, normal
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.control import Paused
from dtomo.driver.pictures import middle_slice
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.sampling import diagnostics
from dtomo.sampling.draws import Drawer
from dtomo.sampling.moments import Moments, first_system, in_every_system
from dtomo.sampling.options import SampleOptions

LANES = 64
MOST_ESTIMATES, ESTIMATE_SETTLED = 25, 0.05
ESTIMATE, MODE, SAMPLE, PRECISIONS = range(4)  # the first number of each random stream's key


@dataclass(frozen=True)
class Progress:
    """A checkpoint. `noise` and `prior` hold a value for each lane, and `trace` holds them for each kept sweep."""

    moments: Moments
    noise: np.ndarray
    prior: np.ndarray
    x: Vector | None = None
    rounds: int = 0
    trace: tuple[np.ndarray, ...] = ()
    iterations: int = 0
    missed: int = 0


def lane_choices(A: Operator, options: SampleOptions) -> list[int]:
    """How many systems to solve at once, best first."""
    if options.is_gibbs:
        return [options.chain_count]
    slices = min(A.domain.shape[0], LANES) if A.domain.lane_axis is not None else 1
    widest = min(LANES // slices, options.samples)
    return [lanes for lanes in (widest, 16, 4, 1) if lanes <= widest]


def sample_linear(drawer: Drawer, checkpoints: Checkpoints | None) -> tuple[dict[str, Vector], dict[str, Any]]:
    options, control, lanes = drawer.options, drawer.control, drawer.model.A.domain.systems
    assert lanes
    now: Progress = (checkpoints and checkpoints.restore()) or _begin(drawer, lanes)
    drawer.iterations, drawer.missed = now.iterations, now.missed
    rounds = options.warmup_sweeps + options.draws_a_chain if options.is_gibbs else -(-options.samples // lanes)
    control.stage = "sampling"
    control.total = options.draws_a_chain * options.chain_count if options.is_gibbs else options.samples
    while now.rounds < rounds and not (control.stop.is_set() and now.moments.count > 1):
        control.iteration = now.moments.count
        if checkpoints:
            now = checkpoints.keep(now, force=control.pause.is_set() or drawer.executor.spill is not None)
        if control.pause.is_set() and not control.stop.is_set():
            raise Paused
        now = _gibbs_sweep(drawer, now) if options.is_gibbs else _batch(drawer, now, lanes)
        now = replace(now, rounds=now.rounds + 1, iterations=drawer.iterations, missed=drawer.missed)
        picture = (
            middle_slice(drawer.model.A.as_image(now.moments.results()["mean"]))
            if now.moments.count and control.watched.is_set()
            else None
        )
        now, picture = drawer.executor.evaluate((now, picture))
        control.picture = picture.value if picture else control.picture
    control.iteration = now.moments.count
    return now.moments.results(), _summary(drawer, now, "stopped" if now.rounds < rounds else "converged")


def _begin(drawer: Drawer, lanes: int) -> Progress:
    options, space = drawer.options, drawer.model.A.domain
    _require_proper(drawer)
    drawer.control.stage = "estimating the precisions"
    narrow = replace(drawer, model=drawer.executor.evaluate(drawer.model.for_systems(2)))
    noise, prior, mode = _estimate(narrow)
    drawer.control.stage = "finding the mode"
    for _ in range(1 if options.unknown else 2):  # a second solve is for what the first one's tolerance left
        mode = drawer.executor.evaluate(narrow.gaussian(mode, noise, prior, (MODE,), amount=0.0))
    mode = in_every_system(first_system(mode), space)
    if options.is_constrained:
        start = mode.clip((0, None))
        if options.likelihood == "poisson":  # its logarithm needs a start that is above zero
            start = start + 1e-2 * float(drawer.executor.evaluate(mode.max()).value)
        mode = drawer.nonnegative(start, noise, prior, (MODE,), amount=0.0)
    drawer.missed = 0
    moments = Moments.about(first_system(mode), 3 if options.is_constrained else 2, options.keep_draws)
    x = in_every_system(moments.mode, space) if options.is_gibbs else None
    return drawer.executor.evaluate(Progress(moments, np.full(lanes, noise), np.full(lanes, prior), x))


def _require_proper(drawer: Drawer) -> None:
    """Without a Dirichlet boundary the prior says nothing about the image's mean level, so the data must."""
    A = drawer.model.A
    if drawer.model.D.rank < A.domain.size:
        flat, rough = drawer.executor.evaluate(
            ((A @ Vector.full(A.domain, 1)).norm(), (A @ normal(A.domain, (0,))).norm())
        )
        if flat.value[0] <= 100 * np.finfo(A.dtype).eps * rough.value.max():
            raise DtomoError(
                f"The posterior is improper: neither A nor the prior with boundary={drawer.options.boundary!r} changes "
                "when a constant is added to x. Use boundary='dirichlet'."
            )


def _estimate(drawer: Drawer) -> tuple[float, float, Vector]:
    """The precisions that make the data likeliest, by MacKay's updates. Lane 0 finds the mode, and lane 1 a sample.

    Chains must start from this: on a large grid the prior's precision moves only by a hair at each sweep.
    """
    model, options, evaluate = drawer.model, drawer.options, drawer.executor.evaluate
    A, x, (m, n) = model.A, Vector.full(model.A.domain, 0), model.A.shape
    probe = normal(A.domain, (options.seed, ESTIMATE))
    numbers = evaluate((model.b.norm2(), model.b.sum(), (A @ probe).norm2()))
    power, total, stretch = (float(number.value[0]) for number in numbers)
    noise = options.noise_precision or (
        m / max(total, 1.0) if options.likelihood == "poisson" else 1e3 * m / (power or 1.0)
    )
    prior = options.prior_precision or noise * (stretch or 1.0) / n
    shape, rate = options.hyperprior if options.is_gibbs else (0.0, 0.0)
    for _ in range(MOST_ESTIMATES if options.unknown else 0):
        x = drawer.gaussian(x, noise, prior, (ESTIMATE,), amount=np.array([0.0, 1.0]))
        residual = model.b - A @ x
        x, misfit, roughness, overlap = evaluate(
            (x, residual.norm2(), model.differences(x).norm2(), residual.reduce(_apart))
        )
        determined = float(np.clip(noise * overlap.value, 1, m - 1))  # the number of directions that the data fix
        old = np.array([noise, prior])
        if "noise_precision" in options.unknown:
            noise = float(
                np.clip((m - determined + 2 * shape) / (misfit.value[0] + 2 * rate + 1e-300), noise / 30, noise * 30)
            )
        if "prior_precision" in options.unknown:
            prior = float(
                np.clip((determined + 2 * shape) / (roughness.value[0] + 2 * rate + 1e-300), prior / 30, prior * 30)
            )
        if abs(np.log(old / [noise, prior])).max() < ESTIMATE_SETTLED:
            break
    return noise, prior, in_every_system(first_system(x), A.domain)


def _apart(block: np.ndarray) -> float:
    return float(((block[..., 1] - block[..., 0]) ** 2).sum(dtype=np.float64))


def _draw(drawer: Drawer) -> Any:
    return drawer.nonnegative if drawer.options.is_constrained else drawer.gaussian


def _batch(drawer: Drawer, now: Progress, lanes: int) -> Progress:
    near, done = in_every_system(now.moments.mode, drawer.model.A.domain), now.moments.count
    x = _draw(drawer)(near, now.noise, now.prior, (SAMPLE,), done)
    return replace(now, moments=now.moments.with_samples(x, min(lanes, drawer.options.samples - done)))


def _gibbs_sweep(drawer: Drawer, now: Progress) -> Progress:
    """x given the precisions, then each unknown precision given the newest x."""
    model, options, (shape, rate) = drawer.model, drawer.options, drawer.options.hyperprior
    x = _draw(drawer)(now.x, now.noise, now.prior, (SAMPLE, now.rounds))
    rank = x.map(np.sign).sum() if options.is_constrained else Scalar(float(model.D.rank))
    x, *numbers = drawer.executor.evaluate((x, (model.b - model.A @ x).norm2(), model.differences(x).norm2(), rank))
    misfit, roughness, free = (np.broadcast_to(number.value, len(now.noise)) for number in numbers)
    noise, prior = now.noise.copy(), now.prior.copy()
    for chain in range(len(noise)):
        random = generator(options.seed, PRECISIONS, now.rounds, chain)
        if "noise_precision" in options.unknown:
            noise[chain] = random.gamma(model.A.shape[0] / 2 + shape) / (misfit[chain] / 2 + rate)
        if "prior_precision" in options.unknown:
            prior[chain] = random.gamma(free[chain] / 2 + shape) / (roughness[chain] / 2 + rate)
    now = replace(now, x=x, noise=noise, prior=prior)
    if now.rounds < options.warmup_sweeps:
        return now
    return replace(
        now, moments=now.moments.with_samples(x, options.chain_count), trace=(*now.trace, np.array([noise, prior]))
    )


def _summary(drawer: Drawer, now: Progress, stop_reason: str) -> dict[str, Any]:
    options, control = drawer.options, drawer.control
    values: dict[str, Any] = {"noise_precision": float(now.noise[0]), "prior_precision": float(now.prior[0])}
    trace = np.array(now.trace).reshape(-1, 2, len(now.noise)).transpose(1, 2, 0)
    chains = {
        name: draws for name, draws in zip(values, trace, strict=True) if name in options.unknown and options.is_gibbs
    }
    found, warnings = diagnostics.summary_of(chains, options.hyperprior[1], drawer.model.A.shape[0])
    values |= {name: float(draws.mean()) for name, draws in chains.items()}
    if now.missed:
        warnings.append(
            f"{now.missed} solves missed the tolerance {drawer.tolerance:g}, "
            "so the spread is too small. Raise max_iterations."
        )
    for warning in warnings:
        control.warn(warning)
    if options.likelihood == "poisson":
        values["noise_precision"] = None
    counts = {"samples": now.moments.count, "iterations": now.iterations, "unconverged": now.missed}
    return (
        values
        | found
        | counts
        | {"stop_reason": stop_reason, "nonnegative": options.is_constrained, "stored": list(now.moments.results())}
    )
