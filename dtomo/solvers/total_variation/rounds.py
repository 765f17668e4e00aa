"""Total variation on a scan in rounds, of which the first costs little more than filtered back-projection.

    x ← denoise(W x + FBP(b − A x))

`fbp_denoiser.py` explains the denoising, and the blur W. The first round starts from zero, so it denoises the FBP.
Each further one corrects by the FBP of the residual. Rounds settle near the minimiser, and not on it.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import Self

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Bounds, Scalar, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import recut
from dtomo.geometry.coverage import is_offset_axis
from dtomo.operators.composed import projector_in
from dtomo.operators.confined import Confined
from dtomo.operators.filtering import filtered_backprojection, require_circular
from dtomo.operators.projector import Projector
from dtomo.options.solve_options import SolveOptions, level_is_given
from dtomo.rules import Schedule
from dtomo.rules.automatic import AutomaticStop
from dtomo.rules.relaxation import Fixed
from dtomo.rules.stopping import After
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.solver import not_yet
from dtomo.solvers.total_variation.fbp_denoiser import FbpDenoiser
from dtomo.solvers.total_variation.own_denoiser import OwnDenoiser
from dtomo.solvers.total_variation.row_filter import rows_a_slice

VIEWS_FOR_THE_LAST_NORM = 48


@dataclass(frozen=True)
class State:
    x: Vector | None  # before the first round there is none
    residual_norm: Scalar
    rounds: int
    residual: Vector | None  # which the last round of a cone leaves out


@dataclass(frozen=True)
class Rounds(Method[State]):
    projector: Projector  # A, on the whole grid
    denoiser: FbpDenoiser | OwnDenoiser
    rounds: int

    parameter = "strength"
    semi_converges = False

    @classmethod
    def of(cls, problem: LinearSystem, bounds: Bounds) -> Self:
        A = problem.A
        projector = projector_in(A)
        assert projector and problem.tuning.object_value is not None
        geometry = require_circular(projector)
        _, voxel_y, voxel_x = projector.grid.voxel
        pixel = geometry.pixel_at_axis
        views_a_line = geometry.views / 2 if is_offset_axis(geometry) else geometry.views
        ray_density = views_a_line / np.pi * rows_a_slice(geometry, projector.grid) * voxel_y * voxel_x / pixel
        low, high = bounds
        assert not isinstance(low, Vector) and not isinstance(high, Vector)
        limits = -np.inf if low is None else low, np.inf if high is None else high
        field = A.field if isinstance(A, Confined) else None
        if function := problem.options["denoiser"]:
            own = OwnDenoiser(function, problem.options["denoiser_reach"] or 0, limits, field)
            return cls(A, problem.b, projector, own, problem.tuning.rounds)
        denoiser = FbpDenoiser((voxel_y, voxel_x), pixel, ray_density, problem.tuning.object_value, limits, field)
        return cls(A, problem.b, projector, denoiser, problem.tuning.rounds)

    def schedule(self, problem: LinearSystem) -> Schedule | None:
        return None if problem.tuning.strength is None else Fixed(problem.tuning.strength)

    def automatic_stop(self, problem: LinearSystem, data_norm: PerSystem) -> AutomaticStop:
        return AutomaticStop([After(problem.tuning.rounds, "plateau")])

    def start(self, x0: Vector | None) -> State:
        return State(None, self.b.norm(), 0, self.b)

    def step(self, s: State, strength: PerSystem) -> State:
        assert s.residual is not None
        x = self.denoiser(s.x, self.filtered(s.residual), float(strength))
        step = step_between_views(self.projector)
        if s.rounds + 1 == self.rounds and step > 1:
            return State(x, self._estimated_residual_norm(x, step), self.rounds, None)
        residual = self.b - self.projector @ x
        return State(x, residual.norm(), s.rounds + 1, residual)

    def _estimated_residual_norm(self, x: Vector, step: int) -> Scalar:
        A = self.projector
        some = replace(A, geometry=require_circular(A).take_views(slice(None, None, step)))
        residual = recut(_every(step, self.b), some.range) - some @ x
        return residual.norm() * float(np.sqrt(A.views / some.views))

    def filtered(self, residual: Vector) -> Vector:
        return filtered_backprojection(self.projector, residual, "ramp", field=self.denoiser.field)

    def solution(self, s: State) -> Vector:
        return Vector.full(self.A.domain, 0) if s.x is None else s.x

    def progress(self, s: State) -> Scalar:
        return not_yet(s.residual_norm)  # rounds are counted, and never said to have converged


def step_between_views(A: Projector) -> int:
    """The last residual is only reported, and in a cone it would cost more than its round. Some views tell its norm."""
    return max(1, A.views // VIEWS_FOR_THE_LAST_NORM) if A.geometry.is_cone else 1


def projections_a_round(A: Projector, rounds: int) -> float:
    return (rounds - 1 + 1 / step_between_views(A)) / rounds


def _every(step: int, sinogram: Vector) -> Vector:
    """Views 0, `step`, 2 `step`, …, each where it lies."""
    space = sinogram.space
    edges = tuple(ceil(edge / step) for edge in space.edges[0])
    blocks = [
        lazy(np.take, block, range(-views.start % step, views.stop - views.start, step), 0)
        for block, (views, _, _) in zip(sinogram.blocks, space.regions, strict=True)
    ]
    return Vector(replace(space, shape=(edges[-1], *space.shape[1:]), edges=(edges, *space.edges[1:])), blocks)


def option_against_rounds(options: SolveOptions) -> str | None:
    """The first of the user's options that rounds could not honour."""
    bounds = () if options["bounds"] is None else options["bounds"]
    is_given = {
        "weights": options["weights"] is not None,
        "a mask": options["mask"] is not None,
        "x0": options["x0"] is not None,
        "bounds that are arrays": any(hasattr(bound, "shape") for bound in bounds),
        "stop": options["stop"] != "auto",
        "noise_norm or tau": level_is_given(options),
    }
    return next((name for name, given in is_given.items() if given), None)
