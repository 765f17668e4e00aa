"""The job behind `reconstruct --region`. `pipeline/zoom.py` has the method."""

from dataclasses import dataclass, replace
from typing import Self

from dtomo.driver.setting_up import with_tuning
from dtomo.errors import DtomoError
from dtomo.estimation.grids import Layout
from dtomo.geometry import Geometry
from dtomo.geometry.coverage import is_full_turn
from dtomo.operators import Operator
from dtomo.pipeline.jobs.scan_job import Reconstruct
from dtomo.pipeline.preparation import Prepared, inputs_for_scan
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Workspace
from dtomo.pipeline.zoom import Zoom


@dataclass(frozen=True, kw_only=True)
class ReconstructRegion(Reconstruct):
    zoom: Zoom

    @classmethod
    def of(cls, whole: Reconstruct, zoom: Zoom) -> Self:
        region = cls(**vars(whole), zoom=zoom)
        if zoom.rows is None:
            return region
        geometry, layout = whole.expected(whole.scan.geometry)
        shape = whole.volume.shape and layout.kept.shape[1:]
        # The two models let the finest noise through differently, so the box takes the one that the whole would.
        model = whole.volume.model_for(geometry, layout)
        return replace(
            region,
            scan=whole.scan.with_rows(zoom.rows),
            volume=replace(whole.volume, shape=shape, model=model),
            given=whole.given.for_rows(zoom.rows),
        )

    def expected(self, geometry: Geometry) -> tuple[Geometry, Layout]:
        try:
            cutout = self.zoom.cut_from(self.volume.layout(geometry)[0], geometry)
        except DtomoError:
            if not is_full_turn(geometry) or self.scan.center_is_given:
                raise
            widest = geometry.replace(center=0)  # the axis may turn out to be offset
            cutout = self.zoom.cut_from(self.volume.layout(widest)[0], widest)
        return cutout.geometry, cutout.layout

    def set_up(self, prepared: Prepared, session: Session, workspace: Workspace) -> tuple[Self, Prepared, Operator]:
        prepared = self._filled(prepared, session, workspace)
        cutout = self.zoom.cut_from(prepared.layout, prepared.geometry)
        whole = self.volume.operator(prepared.geometry, prepared.layout)
        inputs = inputs_for_scan(self.given, prepared, whole, session, workspace)

        sinogram = cutout.data_in(prepared.sinogram)
        if inputs.options["method"] != "fbp" and inputs.tuning.rounds != 1:  # a single round only denoises the FBP
            session.control.stage = "solving a coarse copy"
            sinogram = cutout.without_the_rest(prepared.sinogram, workspace.scratch, session.executor)

        summary = prepared.summary | {
            "shape": list(cutout.layout.kept.shape),
            "solved_shape": list(cutout.layout.solved.shape),
            "region": self.zoom.record(prepared.layout.kept),
        }
        box = Prepared(cutout.geometry, cutout.layout, sinogram, summary)
        A = self._operator_for(box, workspace)
        inputs = with_tuning(cutout.inputs_in(inputs, prepared.sinogram), inputs.tuning, A)
        return replace(self, given=inputs), box, A
