"""The jobs behind `dtomo.sample` and `dtomo.sample_scan`."""

from dataclasses import dataclass
from functools import partial
from math import inf, prod

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.workers import Resources
from dtomo.driver.setting_up import Execution
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.pipeline.jobs.operator_job import OperatorWork
from dtomo.pipeline.jobs.scan_job import ScanWork
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.output.writing import preview_level, write_picture
from dtomo.pipeline.planning.plan import Cut, Plan
from dtomo.pipeline.preparation import Prepared
from dtomo.pipeline.session import Session
from dtomo.pipeline.solving.execution import PlannedExecution
from dtomo.pipeline.solving.posterior import SampleInputs, sample_system
from dtomo.pipeline.solving.volumes import write_volume
from dtomo.pipeline.workspace import Workspace
from dtomo.sampling.linear import lane_choices
from dtomo.sampling.nonlinear import sample_nonlinear
from dtomo.sampling.nonlinear_model import NonlinearModel
from dtomo.sampling.settings import Settings
from dtomo.store import header
from dtomo.store.records import Summary


@dataclass(frozen=True, kw_only=True)
class SampleSystem(OperatorWork):
    given: SampleInputs

    kind = "posterior"

    def plan(self, resources: Resources, cut: Cut | None = None) -> Plan:
        return self.given.plan(self.A, resources, cut)

    def compute(self, execution: Execution) -> tuple[dict[str, Vector], Summary]:
        return sample_system(execution, self.b, self.given, reads_noise=False)


@dataclass(frozen=True, kw_only=True)
class SampleScan(ScanWork):
    given: SampleInputs

    kind = "posterior"

    @property
    def systems(self) -> int:
        return lane_choices(self.scan.shape[1], self.given.settings)[0]

    def plan_for(self, A: Operator, resources: Resources, cut: Cut | None) -> Plan:
        return self.given.plan(A, resources, cut)

    def finish(self, workspace: Workspace, execution: PlannedExecution, prepared: Prepared) -> Summary:
        images, sampled = sample_system(execution, prepared.sinogram, self.given, reads_noise=True)
        workspace.begin_writing()
        for name, image in images.items():
            location = f"{workspace.arrays}/{name}"
            write_volume(image, prepared.layout.region, location, workspace, execution)
            header.write_group(location, {}, self.ome(prepared, location, name))

        summary = prepared.summary | sampled
        summary["notices"] = execution.control.notices
        summary["noise_norm"] = float((prod(self.scan.shape) / (summary["noise_precision"] or inf)) ** 0.5)
        title = f"{self.name}: {summary['samples']} samples"
        summary |= write_picture(partial(_mean_and_std, title=title), workspace, execution.session)
        workspace.complete(summary)
        return summary


def _mean_and_std(store: str, title: str) -> bytes:
    from dtomo.plot.images import mean_and_std
    from dtomo.plot.style import png_of

    figure = mean_and_std(preview_level(f"{store}/mean"), preview_level(f"{store}/std"), title)
    return png_of(figure)


@dataclass(frozen=True, kw_only=True)
class SampleNonlinear(Work):
    model: NonlinearModel
    x0: np.ndarray
    settings: Settings

    def plan(self, resources: Resources) -> Plan:
        raise DtomoError("A nonlinear model is sampled whole in each task, so there is no plan to show.")

    def require_to_fit(self, resources: Resources) -> None:
        """Checks nothing: its model is small, or the user's own functions could not hold it."""

    def run(self, session: Session) -> Answer:
        session.resources()  # which waits for a worker, and checks it
        session.reserve(0.0)
        arrays, summary = sample_nonlinear(self.model, self.x0, self.settings, session.executor, session.control)
        return Answer(summary | {"notices": session.control.notices}, {**arrays})
