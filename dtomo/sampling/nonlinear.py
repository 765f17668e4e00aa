"""Randomize-then-optimize for a small nonlinear model (Bardsley, Solonen, Haario and Laine, 2014).

f is the whitened residual of data and prior, and Q comes from the thin QR of its Jacobian J at the mode. A sample
solves Qᵀ(f(x) − ε) = 0 for standard normal ε, and is weighted by 1 / (|det QᵀJ| exp(½‖f‖² − ½‖Qᵀf‖²)).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.random import generator
from dtomo.driver.control import Control
from dtomo.errors import DtomoError
from dtomo.sampling import diagnostics
from dtomo.sampling.options import SampleOptions

SAMPLES_A_TASK, TASKS_A_ROUND = 50, 16
MOST_STEPS, SOLVED = 60, 1e-6
FEW_EFFECTIVE = 0.1


@dataclass(frozen=True)
class NonlinearModel:
    """`root` is the prior's D, with no rows for a flat prior. `shape` is what the user's functions take."""

    function: Callable[[np.ndarray], Any]
    jacobian: Callable[[np.ndarray], Any]
    b: np.ndarray
    shape: tuple[int, ...]
    root: np.ndarray
    prior_mean: np.ndarray
    noise: float = 1.0
    prior: float = 1.0

    def misfit(self, x: np.ndarray) -> np.ndarray:
        predicted = np.ravel(self.function(x.reshape(self.shape).copy()))
        if predicted.shape != self.b.shape:
            raise DtomoError(f"The model returns {len(predicted)} values, but b has {len(self.b)}.")
        return predicted - self.b

    def f(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [np.sqrt(self.noise) * self.misfit(x), np.sqrt(self.prior) * (self.root @ (x - self.prior_mean))]
        )

    def J(self, x: np.ndarray) -> np.ndarray:
        given = self.jacobian(x.reshape(self.shape).copy())
        given = np.asarray(given.toarray() if hasattr(given, "toarray") else given, float)
        if given.size != len(self.b) * len(x) or len(np.atleast_1d(given)) != len(self.b):
            raise DtomoError(f"The Jacobian has the shape {given.shape}, and should have {(len(self.b), len(x))}.")
        return np.vstack([np.sqrt(self.noise) * given.reshape(len(self.b), -1), np.sqrt(self.prior) * self.root])

    def minimise(self, x: np.ndarray, shift: Any = 0.0) -> Any:
        from scipy.optimize import least_squares

        return least_squares(lambda v: self.f(v) - shift, x, self.J, x_scale="jac", xtol=1e-12, ftol=1e-12)


def sample_nonlinear(
    model: NonlinearModel, x0: np.ndarray, options: SampleOptions, executor: Executor, control: Control
) -> dict[str, Any]:
    control.stage, control.total = "finding the mode", options.samples
    model, mode, evaluations = executor.call(_mode, model, x0, options, name="mode")
    control.stage = "sampling"
    if options.is_gibbs:
        runs = executor.map(_chain, range(options.chain_count), model, mode, options, name="gibbs")
        draws, traces = np.concatenate([run[0] for run in runs]), np.array([run[1] for run in runs])
        log_weights, evaluations = np.zeros(len(draws)), evaluations + sum(run[2] for run in runs)
        chains = {
            name: traces[..., k]
            for k, name in enumerate(("noise_precision", "prior_precision"))
            if name in options.unknown
        }
        summary, warnings = diagnostics.summary_of(chains, options.hyperprior[1], len(model.b))
        model = replace(model, noise=float(traces[..., 0].mean()), prior=float(traces[..., 1].mean()))
    else:
        batches = [
            range(k, min(k + SAMPLES_A_TASK, options.samples)) for k in range(0, options.samples, SAMPLES_A_TASK)
        ]
        runs = []
        while len(runs) < len(batches) and not (runs and control.stop.is_set()):
            runs += executor.map(
                _weighted, batches[len(runs) : len(runs) + TASKS_A_ROUND], model, mode, options.seed, name="sample"
            )
            control.iteration = batches[len(runs) - 1].stop
        draws, log_weights = (np.concatenate([run[k] for run in runs]) for k in (0, 1))
        summary, warnings = diagnostics.summary_of({})
        evaluations += sum(run[2] for run in runs)
    if not np.isfinite(log_weights).any():
        raise DtomoError("No perturbed problem could be solved. Is the Jacobian that of the model?")
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean, effective, failed = weights @ draws, float(1 / (weights @ weights)), int(np.isinf(log_weights).sum())
    std = np.sqrt(weights @ (draws - mean) ** 2 / max(1 - 1 / effective, 1e-12))
    if failed:
        warnings.append(f"{failed} perturbed problems had no solution, and their samples have no weight.")
    if effective < FEW_EFFECTIVE * len(draws):
        warnings.append(f"The weights are uneven: {len(draws)} samples count as {effective:.0f}.")
    for warning in warnings:
        control.warn(warning)
    arrays = {"map": mode, "mean": mean, "std": std, "draws": draws.T}
    return summary | {
        "arrays": {name: values.reshape(model.shape + values.shape[1:]) for name, values in arrays.items()},
        "stored": list(arrays),
        "samples": len(draws),
        "weights": weights,
        "effective_samples": effective,
        "model_evaluations": evaluations,
        "unconverged": failed,
        "noise_precision": model.noise,
        "prior_precision": model.prior if len(model.root) else None,
        "notices": control.notices,
    }


def _mode(model: NonlinearModel, x0: np.ndarray, options: SampleOptions) -> tuple[NonlinearModel, np.ndarray, int]:
    """With the precisions that are not given at their estimates, by the same updates as for a linear model."""
    if not np.isfinite(model.misfit(x0)).all():
        raise DtomoError("The model is not finite at x0.")
    m, evaluations = len(model.b), 0
    model = replace(
        model, noise=options.noise_precision or 1e3 * m / (model.b @ model.b or 1), prior=options.prior_precision or 1.0
    )
    for _ in range(20 if options.unknown else 1):
        fit = model.minimise(x0)
        x0, evaluations = fit.x, evaluations + fit.nfev + fit.njev
        scaled = fit.jac / np.maximum(np.linalg.norm(fit.jac, axis=0), 1e-300)
        if np.linalg.matrix_rank(scaled) < len(x0):
            raise DtomoError(
                "The posterior is improper: the data and the prior leave some direction of x free at the mode."
            )
        determined = float((np.linalg.qr(scaled)[0][:m] ** 2).sum())
        shape, rate = options.hyperprior
        misfit, roughness = fit.fun[:m] @ fit.fun[:m] / model.noise, fit.fun[m:] @ fit.fun[m:] / model.prior
        noise = options.noise_precision or (max(m - determined, 0) + 2 * shape) / (misfit + 2 * rate)
        prior = options.prior_precision or (determined + 2 * shape) / (roughness + 2 * rate)
        if max(abs(np.log(noise / model.noise)), abs(np.log(prior / model.prior))) < 0.03:
            break
        model = replace(model, noise=noise, prior=prior)
    return model, x0, evaluations


def _weighted(numbers: range, model: NonlinearModel, mode: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Damped Newton steps from the mode. An evaluation is one call of the model or of its Jacobian."""
    f_mode, J_mode = model.f(mode), model.J(mode)
    Q, draws, log_weights, evaluations = np.linalg.qr(J_mode)[0], [], [], 2
    for number in numbers:
        target = Q.T @ generator(seed, number).standard_normal(len(Q))
        x, f, J, length = mode, f_mode, J_mode, 1.0
        for _ in range(MOST_STEPS):
            if (gap := np.linalg.norm(Q.T @ f - target)) < SOLVED or length < 1e-4:
                break
            trial = x - length * np.linalg.lstsq(Q.T @ J, Q.T @ f - target, rcond=None)[0]
            f_trial, evaluations = model.f(trial), evaluations + 1
            if np.linalg.norm(Q.T @ f_trial - target) < gap:
                x, f, J, length, evaluations = trial, f_trial, model.J(trial), min(1.0, 2 * length), evaluations + 1
            else:
                length /= 2
        draws.append(x)
        density = np.linalg.slogdet(Q.T @ J)[1] + (f @ f - np.sum((Q.T @ f) ** 2)) / 2
        log_weights.append(-density if np.linalg.norm(Q.T @ f - target) < SOLVED else -np.inf)
    return np.array(draws), np.array(log_weights), evaluations


def _chain(
    chain: int, model: NonlinearModel, x: np.ndarray, options: SampleOptions
) -> tuple[np.ndarray, np.ndarray, int]:
    """The approximate Gibbs form: each x minimises the perturbed problem, and carries no weight."""
    shape, rate = options.hyperprior
    m = len(model.b)
    rank = np.linalg.matrix_rank(model.root) if len(model.root) else 0
    draws, trace, evaluations = [], [], 0
    for sweep in range(options.warmup_sweeps + options.draws_a_chain):
        random = generator(options.seed, sweep, chain)
        shift = random.standard_normal(m + len(model.root))
        fit = model.minimise(x, shift)
        x, f, evaluations = fit.x, fit.fun + shift, evaluations + fit.nfev + fit.njev
        noise = options.noise_precision or random.gamma(m / 2 + shape) / (f[:m] @ f[:m] / model.noise / 2 + rate)
        prior = options.prior_precision or random.gamma(rank / 2 + shape) / (f[m:] @ f[m:] / model.prior / 2 + rate)
        model = replace(model, noise=noise, prior=prior)
        draws.append(x)
        trace.append((noise, prior))
    return np.array(draws[options.warmup_sweeps :]), np.array(trace[options.warmup_sweeps :]), evaluations
