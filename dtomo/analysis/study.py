"""One method on one small problem, set up once and run with any relaxation, in this process."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dtomo.analysis.svd import flat
from dtomo.array_types import ArrayInput
from dtomo.blocks import Bounds, Scalar, Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.control import Control
from dtomo.driver.events import Callback
from dtomo.driver.loop import drive
from dtomo.driver.scheme import scheme_for
from dtomo.errors import DtomoError, whole_number
from dtomo.operators import Operator
from dtomo.operators.matrix_sources import OperatorLike, make_operator
from dtomo.rules.automatic import NoiseLevel
from dtomo.rules.noise import Noise
from dtomo.rules.relaxation import Fixed
from dtomo.rules.stopping import Converged
from dtomo.solvers.compatibility import checked_for_method
from dtomo.solvers.method import LinearSystem
from dtomo.solvers.registry import method_named

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator

KnownMatrix: TypeAlias = "np.ndarray | sparray | spmatrix | LinearOperator | Operator"  # which can make data of an x
Seen = TypeVar("Seen")


class Study:
    def __init__(self, A: OperatorLike, b: ArrayLike, given: Mapping[str, object]) -> None:
        options = checked_for_method({**given, "stop": None})
        if not method_named(options["method"]).semi_converges:
            raise DtomoError(
                f"Here method {options['method']!r} cannot run. dtomo.solve with truth= records each iterate's error."
            )
        self.executor = Immediate()
        evaluate = self.executor.evaluate
        operator = make_operator(A, Immediate)
        self.A = operator.for_systems(None, "float64").resident(evaluate)
        data = flat("b", b, self.A.shape[0]).reshape(self.A.range.shape)
        bounds: Bounds | None = None
        if options["bounds"] is not None:
            bounds = self._bound(options["bounds"][0]), self._bound(options["bounds"][1])
        level = NoiseLevel(Noise(), options["tau"])
        problem = LinearSystem(self.A, evaluate(Vector.load(self.A.range, data)), evaluate, options, level, bounds)
        scheme, self.method = scheme_for(problem, Control())
        # A study wants every iterate, those of a run that diverges too.
        self.scheme = replace(scheme, rules=[Converged(self.method.rounding)])

    def _bound(self, bound: ArrayInput | None) -> Vector | float | None:
        if bound is None or isinstance(bound, float):
            return bound
        values = np.asarray(bound)
        if values.size not in (1, self.A.shape[1]):
            raise DtomoError(f"A bound has {values.size} values, and should have {self.A.shape[1]}.")
        values = np.broadcast_to(values.ravel(), self.A.shape[1]).reshape(self.A.domain.shape)
        return self.executor.evaluate(Vector.load(self.A.domain, values))

    def run(
        self,
        iterations: int,
        look_at: Callable[[np.ndarray], Seen],
        *,
        relaxation: float | None = None,
        callback: Callback | None = None,
    ) -> list[Seen]:
        """`look_at` each of the iterates 1 to `iterations`, or as far as `callback` lets the run go."""
        seen = []

        def watch(x: Vector) -> dict[str, Scalar]:
            seen.append(look_at(self.executor.to_numpy(x).ravel()))
            return {}

        scheme = replace(self.scheme, max_iterations=whole_number("iterations", iterations), watch=watch)
        if relaxation is not None:
            scheme = replace(scheme, schedule=Fixed(relaxation))
        outcome = drive(scheme, self.executor, control=Control(callback, total=iterations))
        if outcome.reasons == ["converged"]:  # the last iterate stands for the rest
            seen += seen[-1:] * (iterations + 1 - len(seen))
        return seen[1:]
