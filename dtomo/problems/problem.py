"""What a test problem holds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from dtomo.errors import positive_number

MatrixType = TypeVar("MatrixType", covariant=True)


@dataclass(frozen=True, eq=False)
class Problem(Generic[MatrixType]):
    """A linear system A x = b with its true solution. It unpacks as `A, b, x`.

    To a type checker it is a `Problem[numpy.ndarray]` or a `Problem[Operator]`, by the type of `A`.

    Parameters
    ----------
    A : numpy.ndarray or Operator
        The matrix.
    b : numpy.ndarray
        The data.
    x : numpy.ndarray
        The true solution.
    noise_norm : float, default 0.0
        The norm of the noise in `b`.
    augment : numpy.ndarray, optional
        The extra vectors that suit the problem, as columns, for the option `augment` of `dtomo.solve`.
    background : float, default 0.0
        For counted data, what each entry of `b` expects beside its share of A x.

    Examples
    --------
    >>> import numpy as np
    >>> from dtomo import problems
    >>> A, b, x = problems.shaw(16)
    >>> np.allclose(A @ x, b)
    True
    """

    A: MatrixType
    b: np.ndarray
    x: np.ndarray
    noise_norm: float = 0.0
    augment: np.ndarray | None = None
    background: float = 0.0

    def __iter__(self) -> Iterator[Any]:
        # A type checker gives all three items one type, and a union would fit none of their uses.
        return iter((self.A, self.b, self.x))

    def with_noise(self, level: float, seed: int = 0) -> Self:
        """The same with white noise in b, whose norm is `level` times that of b.

        Parameters
        ----------
        level : float
            The relative noise level: 0.01 for 1%.
        seed : int, default 0
            Of the random numbers.

        Returns
        -------
        Problem
            A copy with the noisy `b`, and with the norm of the added noise as `noise_norm`.

        Examples
        --------
        >>> import numpy as np
        >>> from dtomo import problems
        >>> exact = problems.shaw(16)
        >>> noisy = exact.with_noise(0.05)
        >>> print(f"{np.linalg.norm(noisy.b - exact.b) / np.linalg.norm(exact.b):.3f}")
        0.050
        """
        noise = np.random.default_rng(seed).standard_normal(self.b.shape)
        noise_norm = positive_number("level", level, or_zero=True) * float(np.linalg.norm(self.b))
        scale = noise_norm / np.linalg.norm(noise)
        return replace(self, b=self.b + noise * scale, noise_norm=noise_norm)


@dataclass(frozen=True, eq=False)
class NonlinearProblem:
    """b = model(x) + noise. `dtomo.sample(p.model, p.b, **p.options)` samples it.

    Parameters
    ----------
    model : callable
        Takes an array with the shape of `x`, and returns the data that it would give.
    b : numpy.ndarray
        The data.
    x : numpy.ndarray
        The true solution.
    options : dict
        Keywords for `dtomo.sample`: the Jacobian, a start, the precision of the noise, and the prior.

    Examples
    --------
    >>> from dtomo import problems
    >>> p = problems.exponential()
    >>> p.model(p.x).shape == p.b.shape
    True
    >>> sorted(p.options)
    ['jacobian', 'noise_precision', 'prior', 'x0']
    """

    model: Callable[[np.ndarray], np.ndarray]
    b: np.ndarray
    x: np.ndarray
    options: dict[str, Any]
