"""Randomize-then-optimize for a small nonlinear model (Bardsley, Solonen, Haario and Laine, 2014).

f is the whitened residual of data and prior, and Q comes from the thin QR of its Jacobian J at the mode. A sample
solves Qᵀ(f(x) − ε) = 0 for standard normal ε, and is weighted by 1 / (|det QᵀJ| exp(½‖f‖² − ½‖Qᵀf‖²)).
"""

import time
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.random import generator
from dtomo.driver.control import Control
from dtomo.driver.events import Event
from dtomo.driver.iteration import Run, iterate
from dtomo.errors import DtomoError
from dtomo.sampling import diagnostics
from dtomo.sampling.nonlinear_model import Mode, NonlinearModel, find_mode
from dtomo.sampling.settings import PRECISIONS, Settings
from dtomo.store.records import Summary

SAMPLES_A_TASK = 50
TASKS_A_ROUND = 16
MOST_NEWTON_STEPS = 60
SHORTEST_STEP = 1e-4
SOLVED = 1e-6
FEW_EFFECTIVE = 0.1  # of the samples


@dataclass(frozen=True)
class Batch:
    """What one task has drawn."""

    draws: np.ndarray  # (sample, unknown)
    log_weights: np.ndarray
    evaluations: int
    precisions: np.ndarray | None = None  # (sample, 2), of a Gibbs chain


def sample_nonlinear(
    model: NonlinearModel, x0: np.ndarray, settings: Settings, executor: Executor, control: Control
) -> tuple[dict[str, np.ndarray], Summary]:
    """The posterior's arrays by their names, and the summary."""
    control.stage = "finding the mode"
    control.total = settings.options["samples"]
    mode = executor.call(find_mode, model, x0, settings, name="mode")
    control.stage = "sampling"
    run = _Rounds(mode, settings, executor, control)
    iterate(run, None, control)
    batches = run.now

    draws = np.concatenate([batch.draws for batch in batches])
    log_weights = np.concatenate([batch.log_weights for batch in batches])
    if not np.isfinite(log_weights).any():
        raise DtomoError("No perturbed problem could be solved. Is the Jacobian that of the model?")
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    effective = float(1 / (weights @ weights))
    mean = weights @ draws
    std = np.sqrt(weights @ (draws - mean) ** 2 / max(1 - 1 / effective, 1e-12))

    summary = _of_the_precisions(mode.model, batches, settings, control)
    failed = int(np.isinf(log_weights).sum())
    if failed:
        control.warn(f"{failed} perturbed problems had no solution, and their samples have no weight.")
    if effective < FEW_EFFECTIVE * len(draws):
        control.warn(f"The weights are uneven: {len(draws)} samples count as {effective:.0f}.")
    flat = {"map": mode.x, "mean": mean, "std": std, "draws": draws.T}
    arrays = {name: values.reshape(model.shape + values.shape[1:]) for name, values in flat.items()}
    return arrays, summary | {
        "stored": list(arrays),
        "samples": len(draws),
        "weights": weights,
        "effective_samples": effective,
        "model_evaluations": mode.evaluations + sum(batch.evaluations for batch in batches),
        "unconverged": failed,
    }


class _Rounds(Run[list[Batch]]):
    """A round is some tasks side by side. Gibbs chains run whole, in a single round."""

    has_short_steps = False

    def __init__(self, mode: Mode, settings: Settings, executor: Executor, control: Control) -> None:
        self.mode = mode
        self.settings = settings
        self.executor = executor
        self.control = control
        self.now = []
        self.round = 0
        self.seconds = 0.0
        self.rounds = 1
        if not settings.is_gibbs:
            self.rounds = ceil(settings.options["samples"] / (SAMPLES_A_TASK * TASKS_A_ROUND))

    def goes_on(self) -> bool:
        return self.round < self.rounds

    def has_a_result(self) -> bool:
        return bool(self.now)

    def advance(self) -> None:
        began = time.perf_counter()
        settings = self.settings
        if settings.is_gibbs:
            self.now += self.executor.map(_chain, range(settings.chain_count), self.mode, settings, name="gibbs")
        else:
            numbers = range(self._count(), settings.options["samples"])[: SAMPLES_A_TASK * TASKS_A_ROUND]
            tasks = [numbers[first : first + SAMPLES_A_TASK] for first in range(0, len(numbers), SAMPLES_A_TASK)]
            self.now += self.executor.map(_weighted, tasks, self.mode, settings.options["seed"], name="sample")
        self.round += 1
        self.control.iteration = self._count()
        self.seconds = time.perf_counter() - began

    def _count(self) -> int:
        return sum(len(batch.draws) for batch in self.now)

    def event(self) -> Event:
        return Event(self.round, self.rounds, self.seconds, samples=self._count())


def _of_the_precisions(model: NonlinearModel, batches: list[Batch], settings: Settings, control: Control) -> Summary:
    chains = {}
    if settings.is_gibbs:
        traces = np.array([batch.precisions for batch in batches])  # (chain, draw, precision)
        chains = {name: traces[..., k] for k, name in enumerate(PRECISIONS) if name in settings.unknown}
        model = replace(model, noise=float(traces[..., 0].mean()), prior=float(traces[..., 1].mean()))
    mixing, warnings = diagnostics.summary_of(chains, settings.options["hyperprior"][1], len(model.b))
    for warning in warnings:
        control.warn(warning)
    return mixing | {"noise_precision": model.noise, "prior_precision": model.prior if len(model.root) else None}


def _weighted(numbers: range, mode: Mode, seed: int) -> Batch:
    """The samples with these numbers, each by damped Newton steps from the mode."""
    model = mode.model
    at_the_mode = mode.x, model.f(mode.x), model.J(mode.x)
    evaluations = 2
    Q = np.linalg.qr(at_the_mode[2]).Q
    draws = []
    log_weights = []
    for number in numbers:
        target = Q.T @ generator(seed, number).standard_normal(len(Q))
        x, f, J = at_the_mode
        length = 1.0
        for _ in range(MOST_NEWTON_STEPS):
            gap = np.linalg.norm(Q.T @ f - target)
            if gap < SOLVED or length < SHORTEST_STEP:
                break
            newton_step = np.linalg.lstsq(Q.T @ J, Q.T @ f - target, rcond=None)[0]
            trial = x - length * newton_step
            f_trial = model.f(trial)
            evaluations += 1
            if np.linalg.norm(Q.T @ f_trial - target) < gap:
                x = trial
                f = f_trial
                J = model.J(trial)
                evaluations += 1
                length = min(1.0, 2 * length)
            else:
                length /= 2
        draws.append(x)
        log_density = np.linalg.slogdet(Q.T @ J).logabsdet + (f @ f - np.sum((Q.T @ f) ** 2)) / 2
        is_solved = np.linalg.norm(Q.T @ f - target) < SOLVED
        log_weights.append(-log_density if is_solved else -np.inf)
    return Batch(np.array(draws), np.array(log_weights), evaluations)


def _chain(chain: int, mode: Mode, settings: Settings) -> Batch:
    """The approximate Gibbs form: each x minimises the perturbed problem, and carries no weight."""
    model = mode.model
    options = settings.options
    shape, rate = options["hyperprior"]
    m = len(model.b)
    rank = np.linalg.matrix_rank(model.root) if len(model.root) else 0
    x = mode.x
    draws = []
    precisions = []
    evaluations = 0
    for sweep in range(settings.warmup_sweeps + settings.draws_a_chain):
        random = generator(options["seed"], sweep, chain)
        shift = random.standard_normal(m + len(model.root))
        fit = model.minimise(x, shift)
        x = fit.x
        evaluations += fit.nfev + fit.njev
        misfit, roughness = model.squared_norms(fit.fun + shift)
        noise = options["noise_precision"] or random.gamma(m / 2 + shape) / (misfit / 2 + rate)
        prior = options["prior_precision"] or random.gamma(rank / 2 + shape) / (roughness / 2 + rate)
        model = replace(model, noise=noise, prior=prior)
        if sweep >= settings.warmup_sweeps:
            draws.append(x)
            precisions.append((noise, prior))
    return Batch(np.array(draws), np.zeros(len(draws)), evaluations, np.array(precisions))
