"""Electrical impedance tomography by finite elements: a nonlinear model for `dtomo.sample`."""

from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError, whole_number
from dtomo.problems.problem import NonlinearProblem

ELECTRODES = 16
ELEMENTS_A_CELL = 3  # along each side: the mesh is finer than the unknowns
PRIOR_PRECISION = 20.0


class _Mesh(NamedTuple):
    """Linear triangles on the unit square."""

    points: np.ndarray  # (2, node): x and y
    corners: np.ndarray  # (triangle, 3): the numbers of nodes
    cells: np.ndarray  # (triangle,): the number of the unknown that it lies in
    stiffness: np.ndarray  # (triangle, 3, 3): each one's matrix at a conductivity of one


def impedance(n: int = 8, *, noise: float = 0.01, seed: int = 0) -> NonlinearProblem:
    """Electrical impedance tomography on a square: ∇·(σ ∇u) = 0, with x = log σ on n×n cells. It needs scikit-fem.

    Current flows between each pair of neighbours among 16 point electrodes, and the voltage is read between each pair.

    Parameters
    ----------
    n : int, default 8
        The number of cells a side, at least 2.
    noise : float, default 0.01
        The standard deviation of the noise, as a share of the root mean square of the exact voltages.
    seed : int, default 0
        Of the noise.

    Returns
    -------
    NonlinearProblem
        With 104 noisy voltages. The true `x` has one spot that conducts well, and one that conducts badly.

    Examples
    --------
    >>> from dtomo import problems
    >>> problem = problems.impedance(4)
    >>> problem.x.shape, problem.b.shape
    ((4, 4), (104,))
    """
    mesh = _make_mesh(n)

    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    currents = _currents(mesh)
    driving, reading = _measured_pairs()

    # Where each entry of each triangle's matrix belongs in the whole one.
    nodes = mesh.points.shape[1]
    rows = np.repeat(mesh.corners, 3, axis=1).ravel()
    columns = np.tile(mesh.corners, 3).ravel()

    def element_matrices(x: np.ndarray) -> np.ndarray:
        conductivity = np.exp(x.ravel())
        return conductivity[mesh.cells, None, None] * mesh.stiffness

    def potentials(elements: np.ndarray) -> np.ndarray:
        """u at each node, with a column for each driving pair."""
        stiffness = coo_array((elements.ravel(), (rows, columns)), (nodes, nodes)).tocsc()
        # Node 0 is the ground. Without one, any constant could be added to u.
        above_ground = splu(stiffness[1:, 1:]).solve(currents[1:])
        return np.vstack([np.zeros(ELECTRODES), above_ground])

    def model(x: np.ndarray) -> np.ndarray:
        voltages = currents.T @ potentials(element_matrices(x))
        return voltages[driving, reading]

    def jacobian(x: np.ndarray) -> np.ndarray:
        # The derivative of the voltage of pairs i and j by a cell's log σ is −uᵢᵀ K uⱼ, summed over its triangles' K.
        elements = element_matrices(x)
        at_corners = potentials(elements)[mesh.corners]  # (triangle, 3, pair)
        energies = at_corners.swapaxes(1, 2) @ elements @ at_corners  # (triangle, pair, pair)
        by_cell = np.zeros((n * n, len(driving)))
        np.add.at(by_cell, mesh.cells, -energies[:, driving, reading])
        return by_cell.T

    truth = _two_spots(n)
    exact = model(truth)
    sigma = noise * float(np.sqrt(np.mean(exact**2)))
    data = exact + sigma * np.random.default_rng(seed).standard_normal(len(exact))
    options = {
        "jacobian": jacobian,
        "x0": np.zeros((n, n)),
        "noise_precision": sigma**-2,
        "prior_precision": PRIOR_PRECISION,
    }
    return NonlinearProblem(model, data, truth, options)


def _make_mesh(n: int) -> _Mesh:
    try:
        import skfem
        from skfem.models.poisson import laplace
    except ImportError as error:
        raise DtomoError("The impedance problem needs scikit-fem. Install dtomo's eit extra.") from error

    ticks = np.linspace(0, 1, ELEMENTS_A_CELL * whole_number("n", n, least=2) + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    stiffness = laplace.elemental(skfem.Basis(mesh, skfem.ElementTriP1())).tolocal()

    middle_x, middle_y = mesh.p[:, mesh.t].mean(axis=1)
    row = n - 1 - (middle_y * n).astype(int)  # the first row of an image is at its top
    column = (middle_x * n).astype(int)
    return _Mesh(points=mesh.p, corners=mesh.t.T, cells=row * n + column, stiffness=stiffness)


def _currents(mesh: _Mesh) -> np.ndarray:
    """The current into each node, with a column for each pair: in at one electrode, and out at the next."""
    pairs = np.arange(ELECTRODES)

    # The electrodes are at equal angles around the middle, each at the node nearest to its place on the rim.
    angles = (pairs + 0.5) * 2 * np.pi / ELECTRODES
    directions = np.array([np.cos(angles), np.sin(angles)])
    on_the_rim = 0.5 + 0.5 * directions / abs(directions).max(axis=0)
    distances = np.linalg.norm(mesh.points[:, :, None] - on_the_rim[:, None], axis=0)  # (node, electrode)
    electrodes = distances.argmin(axis=0)

    currents = np.zeros(distances.shape)
    np.add.at(currents, (electrodes, pairs), 1)
    np.add.at(currents, (np.roll(electrodes, -1), pairs), -1)
    return currents


def _measured_pairs() -> tuple[np.ndarray, np.ndarray]:
    """For each datum, the pair that drives the current and the pair that reads the voltage.

    Swapping the two would give the same voltage again. A pair that shares an electrode with the driving pair reads
    the point source's singularity, and is left out.
    """
    driving, reading = np.triu_indices(ELECTRODES, k=2)
    is_apart = reading - driving < ELECTRODES - 1  # the last pair is a neighbour of the first
    return driving[is_apart], reading[is_apart]


def _two_spots(n: int) -> np.ndarray:
    across = (np.arange(n) + 0.5) / n
    down = across[:, None]
    conducting = np.exp(-((across - 0.35) ** 2 + (down - 0.35) ** 2) / 0.04)
    resisting = np.exp(-((across - 0.7) ** 2 + (down - 0.7) ** 2) / 0.03)
    return conducting - 0.7 * resisting
