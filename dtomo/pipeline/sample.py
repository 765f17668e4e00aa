"""The jobs behind `dtomo.sample` and `dtomo sample`."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Resources
from dtomo.driver.control import Control
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.operators.differences import Gradient
from dtomo.pipeline.plan import Needs, Plan, make_plan
from dtomo.pipeline.reconstruct import Prepared, ScanWork
from dtomo.pipeline.session import Session, Work
from dtomo.pipeline.solve import OperatorWork
from dtomo.pipeline.solving import Stage, finite, weighted_problem
from dtomo.pipeline.workspace import Workspace
from dtomo.pipeline.writing import preview_level, write_volume
from dtomo.sampling.draws import Drawer
from dtomo.sampling.linear import lane_choices, sample_linear
from dtomo.sampling.model import Model
from dtomo.sampling.nonlinear import NonlinearModel, sample_nonlinear
from dtomo.sampling.options import SampleOptions
from dtomo.store import files, outputs


def sampling_plan(A: Operator, options: SampleOptions, resources: Resources, cut: dict[str, int] | None) -> Plan:
    """With as many samples side by side as fit in memory."""
    choices = lane_choices(A, options) if cut is None else [cut["systems"]]
    for lanes in choices:
        vectors = (16 if options.is_constrained else 10) + options.keep_draws * 2 * options.samples / lanes
        try:
            streaming = options.streaming if lanes == choices[-1] or options.streaming else False
            return make_plan(
                A.for_systems(lanes), Needs(vectors, 4, vectors, 4), resources, streaming=streaming, cut=cut
            )
        except DtomoError:
            if lanes == choices[-1]:
                raise
    raise AssertionError


def _sample(stage: Stage, data: Any, options: SampleOptions, control: Control, *, reads_noise: bool) -> Any:
    A, evaluate = stage.A, stage.evaluate
    problem, noise = weighted_problem(
        A, data, SimpleNamespace(mask=None, weights=None, noise_norm=None if reads_noise else 0), evaluate
    )
    background = (
        options.background or 0.0
        if not np.ndim(options.background)
        else finite("background", Vector.load(A.range, options.background), evaluate)
    )
    for name, values in (("b", problem.b), ("background", background)) if options.likelihood == "poisson" else ():
        if isinstance(values, Vector) and (lowest := -evaluate((-values).max()).value) < 0:
            raise DtomoError(f"Counts cannot be negative, but the smallest value of {name} is {lowest:g}.")
    if reads_noise and options.noise_precision is None and not options.hierarchical and np.any(noise.norm):
        options = replace(options, noise_precision=A.shape[0] / float(noise.norm[0]) ** 2)
        control.noise_norm = noise.norm[0]

    outer, inner = stage.checkpoints, None
    if outer and (stage.executor.spill or stage.executor.remembers_history):
        inner = outer.for_inner_solve
    drawer = Drawer(
        Model(A, problem.b, Gradient.on(A, options.boundary)), options, stage.executor, control, background, inner
    )
    return sample_linear(drawer, outer)


@dataclass(frozen=True, kw_only=True)
class Sample(OperatorWork):
    options: SampleOptions

    kind = "posterior"

    def plan(self, resources: Resources, cut: dict[str, int] | None = None) -> Plan:
        return sampling_plan(self.A, self.options, resources, cut)

    def compute(self, stage: Stage, session: Session) -> tuple[dict[str, Any], dict[str, Any]]:
        return _sample(stage, self.b, self.options, session.control, reads_noise=False)


@dataclass(frozen=True, kw_only=True)
class SampleScan(ScanWork):
    options: SampleOptions

    kind = "posterior"

    def plan_for(self, A: Operator, resources: Resources, cut: dict[str, int] | None) -> Plan:
        return sampling_plan(A, self.options, resources, cut)

    def finish(self, space: Workspace, session: Session, stage: Stage, prepared: Prepared) -> dict[str, Any]:
        vectors, summary = _sample(stage, prepared.sinogram, self.options, session.control, reads_noise=True)
        space.begin_writing()
        for name, x in vectors.items():
            write_volume(x, prepared.layout.region, f"{space.output}/{name}", stage.executor)
            group = {"zarr_format": 3, "node_type": "group", "attributes": {"ome": self.ome(prepared, name)}}
            files.write_json(f"{space.output}/{name}/zarr.json", group)
        picture = outputs.picture_beside(space.output)
        stage.executor.call(
            _write_picture, picture, space.output, f"{self.name}: {summary['samples']} samples", name="preview"
        )
        level = (
            self.scan.geometry.views
            * np.prod(self.scan.shape[1:], dtype=float)
            / (summary["noise_precision"] or np.inf)
        ) ** 0.5
        summary = (
            prepared.summary
            | summary
            | {"notices": session.control.notices, "picture": picture, "noise_norm": float(level)}
        )
        space.complete(summary)
        return summary


def _write_picture(location: str, store: str, title: str) -> None:
    from dtomo.plot.images import mean_and_std
    from dtomo.plot.style import png_of

    files.write_bytes(
        location, png_of(mean_and_std(preview_level(f"{store}/mean"), preview_level(f"{store}/std"), title))
    )


@dataclass(frozen=True, kw_only=True)
class SampleNonlinear(Work):
    model: NonlinearModel
    x0: np.ndarray
    options: SampleOptions

    def plan(self, resources: Resources) -> Plan:
        raise DtomoError("A nonlinear model is sampled whole in each task, so there is no plan to show.")

    def run(self, session: Session) -> dict[str, Any]:
        session.resources()
        session.reserve(0.0)
        return sample_nonlinear(self.model, self.x0, self.options, session.executor, session.control)
