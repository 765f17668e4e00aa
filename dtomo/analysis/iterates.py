"""Every iterate of a run, and where its error comes from."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dtomo.analysis.svd import flat
from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.loop import Course, drive
from dtomo.errors import DtomoError, one_of, positive_number, whole_number
from dtomo.operators import Operator
from dtomo.operators.matrix_sources import make_matrix
from dtomo.rules import relaxation as relaxations
from dtomo.rules.stopping import Converged
from dtomo.solvers.registry import METHODS
from dtomo.solvers.solver import Problem

PLAIN = [name for name, method in METHODS.items() if method.family in ("simultaneous", "row-action", "krylov")]


class Trial:
    """One method on one small problem, set up once and run with any relaxation, in this process."""

    def __init__(self, A: Any, b: Any, method: str, bounds: Any = None, seed: int = 0, **options: Any) -> None:
        if one_of("method", method, METHODS) not in PLAIN:
            raise DtomoError(
                f"Here method {method!r} cannot run. dtomo.solve with truth= records each iterate's error."
            )
        self.method, self.executor = METHODS[method], Immediate()
        for name in (*options, *(["bounds"] if bounds is not None else [])):
            if name not in ("bounds", "order", "subsets") or not self.method.takes(name):
                raise DtomoError(f"Here method {method!r} cannot honour {name}. See dtomo.solve with truth=.")
        evaluate = self.executor.evaluate
        self.A = (
            (A if isinstance(A, Operator) else make_matrix(A, Immediate))
            .for_systems(None, "float64")
            .resident(evaluate)
        )
        data = evaluate(Vector.load(self.A.range, flat("b", b, self.A.shape[0]).reshape(self.A.range.shape)))
        problem = Problem(self.A, data, evaluate, bounds and tuple(bounds), seed)
        self.solver: Any = evaluate(self.method.solver.prepare(problem, **self.method.fixed, **options))

    def run(self, count: int, relaxation: Any, of_iterate: Callable[[np.ndarray], Any]) -> list[Any]:
        """`of_iterate` for the iterates 1 to `count`. Once a run has converged its last iterate stands for the rest."""
        seen: list[Any] = []

        def watch(x: Vector) -> dict[str, Any]:
            seen.append(of_iterate(self.executor.to_numpy(x).ravel()))
            return {}

        rules = [Converged(float(np.finfo(self.A.dtype).eps))]
        drive(
            Course(self.solver, rules, whole_number("iterations", count), choose=self._choice(relaxation), watch=watch),
            self.executor,
        )
        return seen[1:] + seen[-1:] * (count + 1 - len(seen))

    def _choice(self, relaxation: Any) -> Any:
        family, is_named = self.method.family, isinstance(relaxation, str)
        if is_named:
            one_of("relaxation", relaxation, relaxations.STRATEGIES if family == "simultaneous" else ("auto",))
        elif positive_number("relaxation", relaxation) and family == "krylov":
            raise DtomoError("A Krylov method has no relaxation.")
        if family == "simultaneous":
            return relaxations.for_simultaneous(relaxation, self.solver.spectral_radius)
        return None if family == "krylov" else relaxations.Fixed(1.0 if is_named else relaxation)


def iterates(
    A: Any, b: Any, iterations: int, *, method: str = "cgls", relaxation: Any = "auto", **options: Any
) -> np.ndarray:
    """The iterates 1 to `iterations` from zero, one a row. `options` are bounds, order, subsets and seed."""
    return np.array(Trial(A, b, method, **options).run(iterations, relaxation, np.array))


def error_split(A: Any, b: Any, x: Any, iterations: int, **options: Any) -> dict[str, np.ndarray]:
    """The norm of each iterate's error against the true `x`, as "total", and of its two parts.

    "iteration" is the error that exact data would leave, which falls. "noise" is the rest, which grows.
    """
    truth = flat("x", x, A.shape[1])
    noisy, clean = (iterates(A, data, iterations, **options) for data in (b, A @ truth))
    parts = {"iteration": clean - truth, "noise": noisy - clean, "total": noisy - truth}
    return {name: np.linalg.norm(error, axis=1) for name, error in parts.items()}
