"""The job behind `--series`. Each time step is a reconstruction of its own in scratch, whose files then move in.

One step runs first, and decides the axis and the smoothing for all. The others run side by side.
"""

import re
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from math import prod
from posixpath import basename
from threading import Event
from typing import Self, cast

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks.executors import POLL_SECONDS, Executor
from dtomo.blocks.space import pieces_of
from dtomo.blocks.workers import Resources
from dtomo.driver.control import Control, Paused
from dtomo.errors import WARNING, DtomoError, OutOfReach
from dtomo.estimation.checks.finding import CORRECTED, notice_of
from dtomo.estimation.time_steps import leading_step
from dtomo.operators import Operator
from dtomo.pipeline.ingest import Blank
from dtomo.pipeline.jobs import scan_costs
from dtomo.pipeline.jobs.scan_job import Reconstruct
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.output.writing import VOXEL_BYTES, levels_in, preview_level, write_picture
from dtomo.pipeline.planning.plan import Plan, memory_for_the_state
from dtomo.pipeline.preparation import Prepared, inputs_for_scan
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Destination, Workspace
from dtomo.scans.corrections.blanks import named
from dtomo.scans.corrections.roll import Roll
from dtomo.solvers.registry import method_named
from dtomo.solvers.tuning import UNTUNED, Tuning
from dtomo.store import drafts, files, series
from dtomo.store.arrays import StoredArray
from dtomo.store.records import FindingRecord, StepRecord, Summary
from dtomo.store.volume import TimeAxis, ome_metadata

MOST_AT_ONCE = 32  # each has a thread of the driver's
PICTURED_STEPS = 6
PICTURED_SIDE = 512


@dataclass(frozen=True, kw_only=True)
class _Step(Reconstruct):
    def tuned(self, A: Operator, prepared: Prepared, session: Session, workspace: Workspace) -> Self:
        return replace(self, given=inputs_for_scan(self.given, prepared, A, session, workspace))

    def last_words(self, summary: Summary, workspace: Workspace, session: Session) -> Summary:
        return {"tuning": workspace.decisions.get("tuning")}

    def following(self, leader: Summary) -> Self:
        """With the leader's axis and voxels, and as much smoothing."""
        scan = replace(self.scan.with_other_signs(leader.get("turned_signs", [])), other_signs={}, turned_signs=())
        if not scan.direction_is_known:
            geometry = scan.file_geometry.reversed() if leader["direction"] == "reversed" else scan.file_geometry
            scan = replace(scan, file_geometry=geometry, direction_is_known=True)
        if scan.file_geometry.circular and leader["center"] is not None:
            scan = scan.centered(np.array(leader["center"]))
            scan = scan.with_corrections(Roll.of(leader["roll"], scan.file_geometry, is_given=True))

        given = self.given
        tuning = Tuning(**cast(dict, leader["tuning"])) if leader["tuning"] else UNTUNED
        if method_named(given.options["method"]).semi_converges and leader["iterations"]:  # its stop is what smooths
            tuning = replace(tuning, iterations=leader["iterations"], replaces_the_level=True)
        volume = replace(self.volume, shape=leader["shape"], model=leader["model"] or self.volume.model)
        return replace(self, scan=scan, volume=volume, given=replace(given, tuning=tuning))


@dataclass(frozen=True, kw_only=True)
class ReconstructSeries(Work):
    whole: Reconstruct
    steps: list[range]  # of its views

    @property
    def inputs(self) -> list[str]:
        return [*super().inputs, *self.whole.inputs]

    def plan(self, resources: Resources) -> Plan:
        longest = max(range(len(self.steps)), key=lambda number: len(self.steps[number]))
        return replace(self._step(longest, self.destination.scratch).plan(resources), time_steps=len(self.steps))

    def share_of(self, plan: Plan) -> float:
        return min(1.0, _at_once(plan) * plan.share)

    def run(self, session: Session) -> Answer:
        plan = self.admitted(session)
        workspace = Workspace(self.destination, "series", session.control)
        return Answer(workspace.run(partial(self._run, session, plan)))

    def _step(self, number: int, scratch: str) -> _Step:
        views = self.steps[number]
        folder = f"{scratch}/steps/{number}"
        return _Step(
            name=self.name,
            destination=Destination(
                output=f"{folder}/volume", scratch=f"{folder}/scratch", overwrite=True, resume=True
            ),
            scan=replace(self.whole.scan.with_views(views), notes=[]),
            volume=self.whole.volume,
            given=self.whole.given.for_views(slice(views.start, views.stop)),
        )

    def _run(self, session: Session, plan: Plan, workspace: Workspace) -> Summary:
        control = session.control
        session.require_visible([workspace.scratch, workspace.output])
        for notice in self.whole.scan.notes:
            control.notice(notice)
        if "leader" not in workspace.decisions:
            scan = self._step(0, workspace.scratch).scan
            voxels = len(self.steps) * prod(self.whole.volume.layout(scan.geometry)[0].kept.shape)
            scan_costs.require_disk(plan, scan, workspace.scratch, workspace.output, VOXEL_BYTES * voxels, control)
            workspace.decide(leader=leading_step(self.whole.scan, self.steps, session.executor))
        leader = workspace.decisions["leader"]

        workspace.begin_writing(keep=True)
        run = _SeriesRun(workspace, session, len(self.steps))
        run.through({leader: partial(self._step, leader, workspace.scratch)}, at_once=1)

        def follower(number: int) -> _Step:
            return self._step(number, workspace.scratch).following(run.done[leader])

        run.through({number: partial(follower, number) for number in range(len(self.steps))}, _at_once(plan))
        return self._finish(run.done, leader, workspace, session)

    def _finish(self, done: dict[int, Summary], leader: int, workspace: Workspace, session: Session) -> Summary:
        control = session.control
        control.stage = "writing"
        control.slabs = None
        steps = [self._record_of(views, done[number]) for number, views in enumerate(self.steps)]
        control.notice(f"Step {leader} of 0 to {len(steps) - 1} has decided the axis and the smoothing for all.")
        for notice in done[leader]["notices"]:
            if not notice.startswith((WARNING, CORRECTED)):
                control.notice(notice)
        findings = _tell_of_the_faults(steps, control)

        summary = done[leader] | {"steps": steps, "findings": findings, "notices": control.notices}
        del summary["tuning"], summary["output"]
        if any(step["stop_reason"] == "diverged" for step in done.values() if "stop_reason" in step):
            summary["stop_reason"] = "diverged"
        levels = _whole_levels(workspace.arrays)
        summary["shape"] = list(levels[0].shape)
        title = f"{self.name}: {summary['method']}, {len(steps)} time steps"
        summary |= write_picture(partial(_picture, title=title, steps=steps), workspace, session)
        name = basename(workspace.output).removesuffix(".zarr")
        voxel = tuple(summary["voxel_size"])
        ome = ome_metadata(name, levels[0].shape[1:], voxel, summary["unit"], len(levels), TimeAxis.of(steps))
        workspace.complete(summary, ome)
        return summary

    def _record_of(self, views: range, summary: Summary) -> StepRecord:
        scan = self.whole.scan
        in_the_file = views if scan.views is None else scan.views[views.start : views.stop]
        return StepRecord(
            views=[in_the_file.start, in_the_file[-1] + 1],
            time=None if scan.times is None else float(scan.times[views].mean()),
            iterations=summary["iterations"],
            findings=summary["findings"],
            warnings=[notice for notice in summary["notices"] if notice.startswith(WARNING)],
        )


def _at_once(plan: Plan) -> int:
    if plan.share >= 1:
        return 1
    fitting = memory_for_the_state(plan.resources) // max(1, plan.memory_bytes)
    return max(1, min(fitting, plan.resources.threads, plan.time_steps, MOST_AT_ONCE))


class _SeriesRun:
    """Runs steps, and puts them into the series. A step's record among the markers vouches for its files there."""

    def __init__(self, workspace: Workspace, session: Session, count: int) -> None:
        self.workspace = workspace
        self.session = session
        self.count = count
        self.done: dict[int, Summary] = {}
        for name in files.names_in(workspace.markers):
            if name.isdecimal():
                self.done[int(name)] = files.read_json(f"{workspace.markers}/{name}")

    def through(self, steps: dict[int, Callable[[], _Step]], at_once: int) -> None:
        left = {number: step for number, step in steps.items() if number not in self.done}
        self._show_progress()
        with closing(self._side_by_side(left, at_once)) as ended:
            for number, summary in ended:
                self._take_in(number, summary.get("output"))
                files.write_json(f"{self.workspace.markers}/{number}", files.strict_json(summary))
                files.remove(f"{self.workspace.scratch}/steps/{number}")
                self.done[number] = summary
                self._show_progress()

    def _show_progress(self) -> None:
        self.session.control.stage = "time steps"
        self.session.control.slabs = len(self.done), self.count

    def _side_by_side(
        self, steps: dict[int, Callable[[], _Step]], at_once: int
    ) -> Generator[tuple[int, Summary], None, None]:
        """However this ends, the steps that are under way pause, so that they can go on."""
        control = self.session.control
        pause, cancel = Event(), Event()
        with ThreadPoolExecutor(at_once, "dtomo-step") as pool:
            pending = {
                pool.submit(self._solved, number, step, Control(pause=pause, cancel=cancel)): number
                for number, step in steps.items()
            }
            try:
                while pending:
                    if control.pause.is_set() and not control.cancel.is_set():
                        raise Paused
                    control.check()
                    if control.stop.is_set():
                        raise DtomoError(f"The series was stopped after {len(self.done)} steps. Go on with --resume.")
                    ended, _ = wait(pending, POLL_SECONDS, FIRST_COMPLETED)
                    for future in sorted(ended, key=lambda future: future.exception() is not None):  # failures last
                        yield pending.pop(future), future.result()
            finally:
                pause.set()
                if control.cancel.is_set() or not control.pause.is_set():
                    cancel.set()
                pool.shutdown(cancel_futures=True)

    def _solved(self, number: int, step: Callable[[], _Step], control: Control) -> Summary:
        try:
            return step().run(Session(control, self.session.executor.for_another_solve(control.check))).summary
        except Blank:
            if not self.done:  # then the best step is blank
                raise
            return {"iterations": 0, "findings": [], "notices": [f"{WARNING}All views are blank, so it holds zeros."]}
        except (files.Damaged, OutOfReach):
            raise
        except DtomoError as error:
            raise DtomoError(f"In time step {number}: {error}") from error

    def _take_in(self, number: int, volume: str | None) -> None:
        """A step that is blank has no `volume`."""
        arrays = self.workspace.arrays
        levels = levels_in(volume) if volume else []
        if not self.done:
            for level, array in enumerate(levels):
                series.create_level(f"{arrays}/{level}", self.count, array)
        store = self.workspace.output
        for level, target in enumerate(levels_in(arrays)):
            if volume is None:
                _copy_in(target, number, None, store, self.session.executor)
            elif level >= len(levels):
                break
            elif series.can_take_the_files(target, levels[level]) and files.are_on_one_mount(volume, arrays):
                series.move_in(target, number, levels[level], store)
            else:
                _copy_in(target, number, levels[level], store, self.session.executor)


def _copy_in(target: StoredArray, step: int, source: StoredArray | None, store: str, executor: Executor) -> None:
    with drafts.opened(store) as draft:
        regions = pieces_of(target.shape[1:], target.piece[1:])
        executor.map(_copy, regions, source, replace(target, draft=draft), step, name="write")


def _copy(region: Region, source: StoredArray | None, target: StoredArray, step: int) -> None:
    target[step, *region] = np.zeros((), np.float32) if source is None else source[region]


def _whole_levels(image: str) -> list[StoredArray]:
    """A smaller level that some step lacks is deleted, with those after it."""
    levels = levels_in(image)
    whole = list(takewhile(lambda level: not level.count_missing(), levels))
    if not whole:
        raise files.Damaged(f"Files of {levels[0].location} are missing.", levels[0].location)
    for level in levels[len(whole) :]:
        files.remove(level.location)
    return whole


def _tell_of_the_faults(steps: list[StepRecord], control: Control) -> list[FindingRecord]:
    """Each kind once, in the words of the first step that has it. Returns the first finding of each kind."""
    findings: dict[tuple[str, bool], FindingRecord] = {}
    notices: dict[object, tuple[str, list[int]]] = {}
    for number, step in enumerate(steps):
        told: dict[object, str] = {}
        for finding in step["findings"]:
            findings.setdefault((finding["cause"], finding["mended"]), finding)
            told.setdefault((finding["cause"], finding["mended"]), notice_of(finding))
        of_findings = set(map(notice_of, step["findings"]))
        told |= {re.sub(r"[\d.,]+", "", text): text for text in step["warnings"] if text not in of_findings}
        for kind, notice in told.items():
            notices.setdefault(kind, (notice, []))[1].append(number)
    for notice, numbers in notices.values():
        verdict, _, text = notice.partition(": ")
        control.notice(f"{verdict}: In time {named('step', numbers)}: {text}")
    return list(findings.values())


def _picture(image: str, title: str, steps: list[StepRecord]) -> bytes:
    from dtomo.plot.reports import sheet
    from dtomo.plot.style import png_of

    level = preview_level(image, PICTURED_SIDE)
    images = {}
    for number in np.unique(np.linspace(0, len(steps) - 1, PICTURED_STEPS).round().astype(int)).tolist():
        time = steps[number]["time"]
        images[f"step {number}" + ("" if time is None else f", {time:.4g} s")] = level[number, level.shape[1] // 2]
    return png_of(sheet(images, title))
