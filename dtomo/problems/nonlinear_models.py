"""Nonlinear models for `dtomo.sample`."""

from typing import Any

import numpy as np

from dtomo.errors import DtomoError, whole_number
from dtomo.problems.problem import NonlinearProblem


def banana(*, a: float = 1.0, b: float = 1.0, correlation: float = 0.9) -> NonlinearProblem:
    """A Gaussian bent into a banana: (x₁/a, a x₂ + a b (x₁² + a²)) is normal, with unit variances and this
    correlation.
    """
    whiten = np.linalg.inv(np.linalg.cholesky([[1, correlation], [correlation, 1]]))

    def model(x: np.ndarray) -> np.ndarray:
        return whiten @ [x[0] / a, a * x[1] + a * b * (x[0] ** 2 + a**2)]

    def jacobian(x: np.ndarray) -> np.ndarray:
        return whiten @ [[1 / a, 0], [2 * a * b * x[0], a]]

    options = {"jacobian": jacobian, "x0": np.zeros(2), "noise_precision": 1.0, "prior": "flat"}
    return NonlinearProblem(model, np.zeros(2), np.array([0, -b * a**2]), options)


def exponential(*, sigma: float = 0.014, seed: int = 0) -> NonlinearProblem:
    """Growth towards a limit, x₁ (1 − exp(−x₂ t)), measured at t = 1, 3, … 19."""
    t, truth = np.arange(1.0, 20, 2), np.array([1.0, 0.1])

    def model(x: np.ndarray) -> np.ndarray:
        return x[0] * (1 - np.exp(-x[1] * t))

    def jacobian(x: np.ndarray) -> np.ndarray:
        return np.stack([1 - np.exp(-x[1] * t), x[0] * t * np.exp(-x[1] * t)], axis=1)

    data = model(truth) + sigma * np.random.default_rng(seed).standard_normal(len(t))
    return NonlinearProblem(
        model, data, truth, {"jacobian": jacobian, "x0": truth.copy(), "noise_precision": sigma**-2, "prior": "flat"}
    )


def impedance(n: int = 8, *, noise: float = 0.01, seed: int = 0) -> NonlinearProblem:
    """Electrical impedance tomography on a square: ∇·(σ ∇u) = 0, with x = log σ on n×n cells. It needs scikit-fem.

    Current flows between each pair of neighbours among 16 point electrodes, and the voltage is read between each pair.
    """
    try:
        import skfem
        from skfem.models.poisson import laplace
    except ImportError as error:
        raise DtomoError("The impedance problem needs scikit-fem. Install dtomo's eit extra.") from error
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    line = np.linspace(0, 1, 3 * whole_number("n", n, least=2) + 1)
    mesh = skfem.MeshTri.init_tensor(line, line)
    middle = mesh.p[:, mesh.t].mean(axis=1)
    cells = (n - 1 - (middle[1] * n).astype(int)) * n + (middle[0] * n).astype(int)
    local = laplace.elemental(skfem.Basis(mesh, skfem.ElementTriP1())).tolocal()  # (triangle, 3, 3)
    corners, nodes = mesh.t.T, mesh.nvertices
    rows, columns = np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()

    turn = (np.arange(16) + 0.5) * np.pi / 8
    rim = 0.5 + 0.5 * np.array([np.cos(turn), np.sin(turn)]) / np.maximum(abs(np.cos(turn)), abs(np.sin(turn)))
    electrodes = np.linalg.norm(mesh.p[:, :, None] - rim[:, None], axis=0).argmin(axis=0)
    currents = np.zeros((nodes, 16))
    np.add.at(currents, (electrodes, np.arange(16)), 1)
    np.add.at(currents, (np.roll(electrodes, -1), np.arange(16)), -1)
    # A pair that shares an electrode with the driving pair reads the point source's singularity, and is left out.
    drive, read = np.array([(i, j) for i in range(16) for j in range(i + 2, 16) if j - i < 15]).T

    def potentials(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = np.exp(x.ravel())[cells, None, None] * local
        stiffness: Any = coo_array((weighted.ravel(), (rows, columns)), (nodes, nodes)).tocsc()
        return np.vstack([np.zeros(16), splu(stiffness[1:, 1:]).solve(currents[1:])]), weighted  # node 0 is the ground

    def model(x: np.ndarray) -> np.ndarray:
        return (currents.T @ potentials(x)[0])[drive, read]

    def jacobian(x: np.ndarray) -> np.ndarray:
        u, weighted = potentials(x)
        energies = (u[corners].swapaxes(1, 2) @ weighted @ u[corners])[:, drive, read]
        total = np.zeros((n * n, len(drive)))
        np.add.at(total, cells, -energies)
        return total.T

    place = (np.arange(n) + 0.5) / n
    truth = np.exp(-((place - 0.35) ** 2 + (place[:, None] - 0.35) ** 2) / 0.04)
    truth -= 0.7 * np.exp(-((place - 0.7) ** 2 + (place[:, None] - 0.7) ** 2) / 0.03)
    exact = model(truth)
    sigma = noise * float(np.sqrt(np.mean(exact**2)))
    data = exact + sigma * np.random.default_rng(seed).standard_normal(len(exact))
    return NonlinearProblem(
        model,
        data,
        truth,
        {"jacobian": jacobian, "x0": np.zeros((n, n)), "noise_precision": sigma**-2, "prior_precision": 20.0},
    )
