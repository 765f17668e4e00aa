"""Sampling a linear model: many independent samples at once, or Gibbs chains side by side."""

import time
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.random import generator
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.events import Event
from dtomo.driver.iteration import Run, iterate
from dtomo.driver.pictures import small_picture
from dtomo.sampling import diagnostics
from dtomo.sampling.draws import PRECISION, SAMPLE, Drawer
from dtomo.sampling.estimates import estimate
from dtomo.sampling.moments import Moments, first_system, in_every_system
from dtomo.sampling.settings import PRECISIONS, Settings
from dtomo.store.records import Summary

LANES = 64


@dataclass(frozen=True)
class Progress:
    """A checkpoint. `noise` and `prior` hold a value for each lane, and `trace` holds them for each kept sweep."""

    moments: Moments
    noise: np.ndarray
    prior: np.ndarray
    x: Vector | None = None  # where the chains are
    rounds: int = 0
    trace: tuple[np.ndarray, ...] = ()
    iterations: int = 0
    missed: int = 0


def lane_choices(slices: int, settings: Settings) -> list[int]:
    """How many systems to solve at once, best first, if they share the lanes with this many `slices`."""
    if settings.is_gibbs:
        return [settings.chain_count]
    widest = min(max(1, LANES // slices), settings.options["samples"])
    return [lanes for lanes in (widest, 16, 4, 1) if lanes <= widest]


def sample_linear(drawer: Drawer, checkpoints: Checkpoints | None) -> tuple[dict[str, Vector], Summary]:
    """The posterior's arrays by their names, and the summary."""
    restored = checkpoints.restore() if checkpoints else None
    run = _Rounds(drawer, restored or _begin(drawer))
    was_stopped = iterate(run, checkpoints, drawer.control)
    return run.now.moments.results(), _summary(drawer, run.now, "stopped" if was_stopped else "converged")


class _Rounds(Run[Progress]):
    """A round is one sample in each lane, or one sweep of each chain."""

    has_short_steps = False

    def __init__(self, drawer: Drawer, now: Progress) -> None:
        self.drawer = drawer
        self.now = now
        self.seconds = 0.0
        # While streaming, only a checkpoint clears out the last round's blocks.
        self.saves_every_step = drawer.executor.spill is not None
        drawer.iterations = now.iterations
        drawer.missed = now.missed

        settings = drawer.settings
        if settings.is_gibbs:
            self.rounds = settings.warmup_sweeps + settings.draws_a_chain
            drawer.control.total = settings.draws_a_chain * settings.chain_count
        else:
            self.rounds = ceil(settings.options["samples"] / len(now.noise))
            drawer.control.total = settings.options["samples"]
        drawer.control.iteration = now.moments.count
        drawer.control.stage = "sampling"

    def goes_on(self) -> bool:
        return self.now.rounds < self.rounds

    def has_a_result(self) -> bool:
        return self.now.moments.count > 1  # a spread takes two samples

    def advance(self) -> None:
        began = time.perf_counter()
        drawer = self.drawer
        draw = _gibbs_sweep if drawer.settings.is_gibbs else _batch
        now = draw(drawer, self.now)
        now = replace(now, rounds=now.rounds + 1, iterations=drawer.iterations, missed=drawer.missed)
        picture = None
        is_last = now.rounds == self.rounds
        if now.moments.count and (drawer.control.wants_a_picture() or (is_last and drawer.control.keeps_a_picture)):
            picture = small_picture(drawer.model.A.as_image(now.moments.results()["mean"]))
        self.now, picture = drawer.executor.evaluate((now, picture))
        if picture is not None:
            drawer.control.show(picture.value)
        drawer.control.iteration = now.moments.count
        self.seconds = time.perf_counter() - began

    def event(self) -> Event:
        noise_norm = self.drawer.control.noise_norm
        return Event(self.now.rounds, self.rounds, self.seconds, noise_norm=noise_norm, samples=self.now.moments.count)


def _begin(drawer: Drawer) -> Progress:
    settings = drawer.settings
    space = drawer.model.A.domain
    assert space.systems
    found = estimate(drawer)
    drawer.missed = 0
    powers = 3 if settings.is_constrained else 2  # a bound makes the posterior skewed
    moments = Moments.about(first_system(found.mode), powers, settings.options["keep_draws"])
    x = in_every_system(moments.mode, space) if settings.is_gibbs else None
    noise = np.full(space.systems, found.noise)
    prior = np.full(space.systems, found.prior)
    return drawer.executor.evaluate(Progress(moments, noise, prior, x))


def _batch(drawer: Drawer, now: Progress) -> Progress:
    near = in_every_system(now.moments.mode, drawer.model.A.domain)
    done = now.moments.count
    x = drawer.samples(near, now.noise, now.prior, (SAMPLE,), done)
    wanted = min(len(now.noise), drawer.settings.options["samples"] - done)
    return replace(now, moments=now.moments.with_samples(x, wanted))


def _gibbs_sweep(drawer: Drawer, now: Progress) -> Progress:
    """x given the precisions, then each unknown precision given the newest x."""
    assert now.x is not None
    model = drawer.model
    settings = drawer.settings
    x = drawer.samples(now.x, now.noise, now.prior, (SAMPLE, now.rounds))

    # Under the bound, only the unknowns that are above zero tell of the prior.
    rank = x.map(np.sign).sum() if settings.is_constrained else Scalar(float(model.D.rank))
    numbers = (model.b - model.A @ x).norm2(), model.differences(x).norm2(), rank
    x, numbers = drawer.executor.evaluate((x, numbers))
    misfit, roughness, free = (np.broadcast_to(number.value, len(now.noise)) for number in numbers)

    shape, rate = settings.options["hyperprior"]
    noise = now.noise.copy()
    prior = now.prior.copy()
    for chain in range(len(noise)):
        random = generator(settings.options["seed"], PRECISION, now.rounds, chain)
        if "noise_precision" in settings.unknown:
            noise[chain] = random.gamma(model.A.shape[0] / 2 + shape) / (misfit[chain] / 2 + rate)
        if "prior_precision" in settings.unknown:
            prior[chain] = random.gamma(free[chain] / 2 + shape) / (roughness[chain] / 2 + rate)

    now = replace(now, x=x, noise=noise, prior=prior)
    if now.rounds < settings.warmup_sweeps:
        return now
    moments = now.moments.with_samples(x, settings.chain_count)
    return replace(now, moments=moments, trace=(*now.trace, np.array([noise, prior])))


def _summary(drawer: Drawer, now: Progress, stop_reason: str) -> Summary:
    settings = drawer.settings
    precisions = {"noise_precision": float(now.noise[0]), "prior_precision": float(now.prior[0])}
    chains = {}
    if settings.is_gibbs:
        traces = np.array(now.trace).transpose(1, 2, 0)  # (precision, chain, draw)
        chains = {name: draws for name, draws in zip(PRECISIONS, traces, strict=True) if name in settings.unknown}
        precisions |= {name: float(draws.mean()) for name, draws in chains.items()}

    mixing, warnings = diagnostics.summary_of(chains, settings.options["hyperprior"][1], drawer.model.A.shape[0])
    if now.missed:
        warnings.append(
            f"{now.missed} solves missed the tolerance {drawer.tolerance:g}, "
            "so the spread is too small. Raise max_iterations."
        )
    for warning in warnings:
        drawer.control.warn(warning)
    summary: Summary = {
        "noise_precision": None if settings.is_poisson else precisions["noise_precision"],
        "prior_precision": precisions["prior_precision"],
        "samples": now.moments.count,
        "iterations": now.iterations,
        "unconverged": now.missed,
        "stop_reason": stop_reason,
        "nonnegative": settings.is_constrained,
        "stored": list(now.moments.results()),
    }
    return mixing | summary
