"""A small nonlinear model, b = function(x) + noise, as the least-squares problem of its whitened residual."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dtomo.errors import DtomoError
from dtomo.sampling.estimates import FIRST_SIGNAL_TO_NOISE
from dtomo.sampling.settings import Settings

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult
    from scipy.sparse import sparray

MOST_UPDATES = 20
SETTLED = 0.03  # the change of a precision's logarithm


@dataclass(frozen=True)
class NonlinearModel:
    function: Callable[[np.ndarray], ArrayLike]
    jacobian: "Callable[[np.ndarray], ArrayLike | sparray]"
    b: np.ndarray
    shape: tuple[int, ...]  # of the x that the user's functions take
    root: np.ndarray  # the prior's D, with no rows for a flat prior
    prior_mean: np.ndarray
    noise: float = 1.0  # the precision λ
    prior: float = 1.0  # the precision δ

    def misfit(self, x: np.ndarray) -> np.ndarray:
        predicted = np.ravel(self.function(x.reshape(self.shape).copy()))
        if predicted.shape != self.b.shape:
            raise DtomoError(f"The model returns {len(predicted)} values, but b has {len(self.b)}.")
        return predicted - self.b

    def f(self, x: np.ndarray) -> np.ndarray:
        """The whitened residual. The posterior's density is exp(−‖f‖² / 2)."""
        of_data = np.sqrt(self.noise) * self.misfit(x)
        of_prior = np.sqrt(self.prior) * (self.root @ (x - self.prior_mean))
        return np.concatenate([of_data, of_prior])

    def J(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian of `f`."""
        given = self.jacobian(x.reshape(self.shape).copy())
        jacobian = np.asarray(given.toarray() if hasattr(given, "toarray") else given, float)
        m = len(self.b)
        if jacobian.size != m * len(x) or len(np.atleast_1d(jacobian)) != m:
            raise DtomoError(f"The Jacobian has the shape {jacobian.shape}, and should have {(m, len(x))}.")
        return np.vstack([np.sqrt(self.noise) * jacobian.reshape(m, -1), np.sqrt(self.prior) * self.root])

    def squared_norms(self, f: np.ndarray) -> tuple[float, float]:
        """The misfit and the roughness in a value of `f`, without their precisions."""
        of_data, of_prior = np.split(f, [len(self.b)])
        return of_data @ of_data / self.noise, of_prior @ of_prior / self.prior

    def minimise(self, x: np.ndarray, shift: np.ndarray | float = 0.0) -> "OptimizeResult":
        """‖f − shift‖, starting from `x`."""
        from scipy.optimize import least_squares

        return least_squares(lambda v: self.f(v) - shift, x, self.J, x_scale="jac", xtol=1e-12, ftol=1e-12)


@dataclass(frozen=True)
class Mode:
    model: NonlinearModel  # with its precisions
    x: np.ndarray
    evaluations: int  # calls of the model or of its Jacobian


def find_mode(model: NonlinearModel, x: np.ndarray, settings: Settings) -> Mode:
    """The mode, with the precisions that are not given estimated by the same updates as for a linear model."""
    if not np.isfinite(model.misfit(x)).all():
        raise DtomoError("The model is not finite at x0.")
    given_noise = settings.options["noise_precision"]
    given_prior = settings.options["prior_precision"]
    shape, rate = settings.options["hyperprior"]
    m = len(model.b)
    first_noise = FIRST_SIGNAL_TO_NOISE * m / (model.b @ model.b or 1)
    model = replace(model, noise=given_noise or first_noise, prior=given_prior or 1.0)
    evaluations = 0
    for _ in range(MOST_UPDATES if settings.unknown else 1):
        fit = model.minimise(x)
        x = fit.x
        evaluations += fit.nfev + fit.njev
        scaled = fit.jac / np.maximum(np.linalg.norm(fit.jac, axis=0), 1e-300)
        if np.linalg.matrix_rank(scaled) < len(x):
            raise DtomoError(
                "The posterior is improper: the data and the prior leave some direction of x free at the mode."
            )
        Q = np.linalg.qr(scaled).Q
        determined = float((Q[:m] ** 2).sum())  # the number of directions that the data fix
        misfit, roughness = model.squared_norms(fit.fun)
        noise = given_noise or (max(m - determined, 0) + 2 * shape) / (misfit + 2 * rate)
        prior = given_prior or (determined + 2 * shape) / (roughness + 2 * rate)
        if max(abs(np.log(noise / model.noise)), abs(np.log(prior / model.prior))) < SETTLED:
            break
        model = replace(model, noise=noise, prior=prior)
    return Mode(model, x, evaluations)
