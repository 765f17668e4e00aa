"""Every iterate of a run, and where its error comes from."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from dtomo.analysis.study import KnownMatrix, Study
from dtomo.analysis.svd import SmallMatrix, dense, flat
from dtomo.blocks import Vector
from dtomo.errors import positive_number, whole_number
from dtomo.operators import Sweep
from dtomo.operators.matrix_sources import OperatorLike
from dtomo.options.keywords import IteratesKeywords
from dtomo.options.option import checked
from dtomo.options.run_options import CallbackOption
from dtomo.options.signatures import with_options
from dtomo.options.solve_options import IterationOptions, MethodName, Relaxation


@with_options
def iterates(
    A: OperatorLike,
    b: ArrayLike,
    iterations: int,
    *,
    method: MethodName = "cgls",
    relaxation: Relaxation = "auto",
    **options: Unpack[IteratesKeywords],
) -> np.ndarray:
    """Every iterate of a run that starts from zero.

    Parameters
    ----------
    A : matrix, LinearOperator or Operator
        A small system's matrix.
    b : array_like
        Its data.
    iterations : int
        How many steps to take.

    Returns
    -------
    ndarray
        The iterates 1 to `iterations`, one a row. If the run converges sooner, its last iterate is repeated. If the
        callback stops it, there are fewer rows.

    Examples
    --------
    >>> import dtomo
    >>> problem = dtomo.problems.shaw(32).with_noise(0.01)
    >>> dtomo.analysis.iterates(problem.A, problem.b, 10, method="landweber").shape
    (10, 32)
    """
    callback = checked(CallbackOption, options)["callback"]
    study = Study(A, b, {**options, "method": method, "relaxation": relaxation})
    return np.array(study.run(iterations, np.array, callback=callback))


def row_iterates(A: SmallMatrix, b: ArrayLike, sweeps: int = 1, *, relaxation: float = 1.0) -> np.ndarray:
    """Kaczmarz's iterate after each row, in cyclic order and from zero: the path that zigzags between hyperplanes.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Operator
        The matrix, of shape (m, n). It is made dense, and may have up to 2²⁷ entries.
    b : array_like
        Its data.
    sweeps : int, default 1
        How many times to go through the rows.
    relaxation : float, default 1.0
        The share of the way to a row's hyperplane that a step goes.

    Returns
    -------
    ndarray
        Of shape (sweeps · m, n). Every m-th row is an iterate of `method="kaczmarz"`.

    Examples
    --------
    >>> from dtomo import analysis
    >>> analysis.row_iterates([[1, 0], [1, 1]], [1, 3])
    array([[1., 0.],
           [2., 1.]])
    """
    matrix = dense(A)
    data = flat("b", b, len(matrix))
    sweep = Sweep(positive_number("relaxation", relaxation), "forward", None, key=(0, 0))
    equations = [Study(row[None], value, {"method": "kaczmarz"}) for row, value in zip(matrix, data, strict=True)]

    x = np.zeros(matrix.shape[1])
    path = []
    for equation in equations * whole_number("sweeps", sweeps):
        start = Vector.load(equation.A.domain, x.copy())
        x = equation.executor.to_numpy(equation.A.sweep(start, equation.method.b, sweep))
        path.append(x)
    return np.array(path)


@with_options
def error_split(
    A: KnownMatrix,
    b: ArrayLike,
    x: ArrayLike,
    iterations: int,
    *,
    method: MethodName = "cgls",
    relaxation: Relaxation = "auto",
    **options: Unpack[IterationOptions],
) -> dict[str, np.ndarray]:
    """The two parts of each iterate's error, whose sum first falls and then rises: semi-convergence.

    Parameters
    ----------
    A : matrix, LinearOperator or Operator
        A small system's matrix.
    b : array_like
        Its noisy data.
    x : array_like
        The true solution.
    iterations : int
        How many steps to take.

    Returns
    -------
    dict of ndarray
        A norm for each iterate under "iteration", the error that exact data would leave, which falls; under "noise",
        the rest, which grows; and under "total".

    Examples
    --------
    >>> import dtomo
    >>> A, b, x = dtomo.problems.shaw(32).with_noise(0.01)
    >>> parts = dtomo.analysis.error_split(A, b, x, 8)
    >>> bool(parts["iteration"][-1] < parts["iteration"][0]), bool(parts["noise"][-1] > parts["noise"][0])
    (True, True)
    """
    truth = flat("x", x, A.shape[1])
    noisy = iterates(A, b, iterations, method=method, relaxation=relaxation, **options)
    clean = iterates(A, A @ truth, iterations, method=method, relaxation=relaxation, **options)
    parts = {"iteration": clean - truth, "noise": noisy - clean, "total": noisy - truth}
    return {name: np.linalg.norm(error, axis=1) for name, error in parts.items()}
