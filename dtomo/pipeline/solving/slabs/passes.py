"""The driver of a run that goes slab by slab. It hands out the slabs, and gives them all one stop."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import ceil, sqrt

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.blocks.executors import Immediate
from dtomo.blocks.space import edges_by_size, extent, slices_between
from dtomo.blocks.turns import ReadFirst
from dtomo.blocks.vector import Arguments
from dtomo.blocks.windows import window
from dtomo.driver.control import Paused, one_number
from dtomo.driver.loop import Outcome
from dtomo.driver.pictures import thinned
from dtomo.driver.setting_up import ROWS, SolveInputs, noise_of, problem_of
from dtomo.operators.banded import BandedProjector
from dtomo.operators.parallel_beam import ParallelProjector
from dtomo.operators.projector import Projector
from dtomo.pipeline.output.writing import read_slice_picture
from dtomo.pipeline.planning.plan import Plan, Slabs
from dtomo.pipeline.solving.execution import PlannedExecution
from dtomo.pipeline.solving.slabs import slab_tasks
from dtomo.pipeline.solving.slabs.cone_rounds import ConeRounds
from dtomo.pipeline.solving.slabs.gauges import Gauges, Work
from dtomo.pipeline.solving.slabs.ledger import Ledger, Numbers
from dtomo.pipeline.solving.slabs.slab_plans import slab_mode_for, with_halo
from dtomo.pipeline.solving.slabs.slab_tasks import Slab, SlicePicture, Target
from dtomo.pipeline.solving.slabs.verdict import VolumeRules, joint_history, solve_condensed
from dtomo.rules import History
from dtomo.rules.noise import Noise
from dtomo.solvers.method import LinearSystem
from dtomo.solvers.registry import method_named
from dtomo.store.records import Summary
from dtomo.store.volume import Pyramid

TRIAL_ROWS = 4
# The first pass must reach the stop, or be made again. So it goes a little further than the pilot expects.
SPARE_SHARE = 0.1
FEWEST_SPARE_STEPS = 2
GROWTH = 2  # of a first pass that fell short


def solve_by_slabs(
    execution: PlannedExecution,
    sinogram: ArraySource,
    inputs: SolveInputs,
    kept: Region,
    volume: Pyramid,
    ledger: Ledger,
) -> Summary:
    """Fills `volume` with the `kept` part of the solution."""
    plan = execution.plan
    mode = slab_mode_for(execution.A, inputs)
    assert plan.slabs and mode
    control = execution.control
    control.stage = "setting up"
    noise = noise_of(execution.A, sinogram, inputs, execution.executor)
    control.noise_norm = one_number(noise.norm)
    control.total = inputs.options["max_iterations"]
    run = _Run(execution, plan, plan.slabs, sinogram, replace(inputs, noise=noise), kept, volume, ledger)

    control.stage = "solving"
    try:
        if mode.kind == "direct":
            return run.directly()
        if mode.kind == "krylov":
            return run.by_condensing()
        if isinstance(execution.A, BandedProjector):
            return run.in_rounds(execution.A)
        return run.by_counting()
    finally:
        control.slabs = None


@dataclass
class _Run:
    execution: PlannedExecution
    plan: Plan
    slabs: Slabs
    sinogram: ArraySource
    inputs: SolveInputs
    kept: Region
    volume: Pyramid
    ledger: Ledger
    tasks_done: int = 0  # in the passes that have ended
    all_tasks: int | None = None  # if the passes differ in theirs
    projectors: dict[int, ParallelProjector] = field(default_factory=dict)

    # The kinds of method.

    def directly(self) -> Summary:
        works: list[Work] = []
        target = self._target
        for slices in self._own_slices:
            if slab := self._slab_if_seen(slices):
                works.append(self._work(slab_tasks.write_directly, slab, target))
            else:
                shape = extent((slices, *self.kept[1:]))
                works.append(partial(slab_tasks.write_zeros, slices.start - self.kept[0].start, shape, target))
        self._pass("solve", 0, works)
        return {
            "method": self.inputs.options["method"],
            "iterations": 0,
            "stop_reason": "direct",
            "noise_norm": self.execution.control.noise_norm,
            "history": {"residual_norm": [], "relaxation": [], "seconds": []},
        }

    def by_counting(self) -> Summary:
        """The slabs agree on the number of steps. If that is not known, a first pass finds it."""
        if self.slabs.passes == 1:
            steps = self._known_steps()
            if steps is None:
                steps = self._trial_steps()
            results = self._iterate_and_write(steps)
            rules = VolumeRules.of(self._problem_of_one_slice, results, self.execution.control)
            outcome = rules.outcome(joint_history(results), may_stop_earlier=False)
            assert outcome
        else:
            rules, outcome, _ = self._survey(slab_tasks.iterate, lambda results, _: joint_history(results))
            self._iterate_and_write(outcome.stopped_at[0])
        return rules.summary(outcome)

    def _iterate_and_write(self, steps: int) -> list[Numbers]:
        works = [self._work(slab_tasks.iterate, slab, steps, self._target) for _, slab in self._all()]
        return self._pass("solve", steps, works)

    def in_rounds(self, A: BandedProjector) -> Summary:
        """Solve a cone in rounds. Each round is a pass through the volume, and one that projects it."""
        rounds = min(self._most_steps, self.inputs.tuning.rounds)
        stored = ConeRounds(A, self.sinogram, self.inputs, self.kept, self.slabs.halo, rounds, self.ledger)
        self.all_tasks = rounds * (len(stored.slabs) + len(stored.bands))
        norms = []
        seconds = []
        for number in range(1, rounds + 1):
            began = time.perf_counter()
            bands = self._round(stored, number)
            norms.append(float(np.linalg.norm([band["residual_norm"] for band in bands])))
            seconds.append(time.perf_counter() - began)

        rules = VolumeRules.of(self._problem_of_one_slice, bands, self.execution.control)
        history: History = {
            "residual_norm": [rules.problem.b.norm().value, *norms],
            "seconds": [0.0, *seconds],
            "progress": [1.0] * (rounds + 1),
            "strength": [self.inputs.tuning.strength or 0.0] * (rounds + 1),
        }
        outcome = rules.outcome(history, may_stop_earlier=False)
        assert outcome
        return rules.summary(outcome)

    def _round(self, stored: ConeRounds, number: int) -> list[Numbers]:
        is_last = number == stored.rounds
        stored.prepare_for(number)
        improvements = [
            partial(stored.improve, number, slices, self._target if is_last and slices in self._own_slices else None)
            for slices in stored.slabs
        ]
        self._pass("solve" if is_last else f"round-{number}", stored.rounds, improvements)
        stored.prepare_to_project(number)
        projections = [partial(stored.project, number, rows) for rows in stored.bands]
        return self._pass(f"residual-{number}", stored.rounds, projections)

    def by_condensing(self) -> Summary:
        problem = self._problem_of_one_slice

        def history_of(results: list[Numbers], steps: int) -> History:
            return solve_condensed(problem, results, steps).history

        rules, outcome, results = self._survey(slab_tasks.condense, history_of)
        (steps,) = outcome.stopped_at
        coefficients = Immediate().to_numpy(solve_condensed(problem, results, steps).x)[:, :steps].tolist()
        works = [
            self._work(slab_tasks.expand, slab, coefficients[number], self._target) for number, slab in self._all()
        ]
        self._pass("solve", steps, works)
        return rules.summary(outcome)

    # The first pass.

    def _survey(
        self, survey: Callable[[Slab, int], Numbers], history_of: Callable[[list[Numbers], int], History]
    ) -> tuple[VolumeRules, Outcome, list[Numbers]]:
        """Go through the slabs, writing nothing, until the whole volume's history reaches a stop."""
        steps = self._steps_to_survey()
        problem = self._problem_of_one_slice
        while True:
            steps = min(steps, self._known_steps() or self._most_steps)
            began = time.perf_counter()
            results = self._pass(f"survey-{steps}", steps, [self._work(survey, slab, steps) for _, slab in self._all()])
            history = history_of(results, steps)
            history["seconds"] = [(time.perf_counter() - began) / max(1, steps)] * len(history["seconds"])
            rules = VolumeRules.of(problem, results, self.execution.control)
            has_ended_early = len(history["seconds"]) <= steps  # as every slab has converged
            outcome = rules.outcome(history, may_stop_earlier=True)
            if outcome is None and has_ended_early:
                outcome = rules.outcome(history, may_stop_earlier=False)
            if outcome is not None:
                return rules, outcome, results
            steps = GROWTH * max(1, steps)
            self.slabs = replace(self.slabs, passes=self.slabs.passes + 1)

    def _steps_to_survey(self) -> int:
        known = self._known_steps()
        expected = self.inputs.tuning.expected_iterations
        if expected is None:
            if known is not None:
                return known
            expected = self._trial_steps()
        steps = expected + max(FEWEST_SPARE_STEPS, ceil(SPARE_SHARE * expected))
        return min(steps, known or steps)

    @property
    def _most_steps(self) -> int:
        options = self.inputs.options
        if options["max_iterations"] is None:
            return method_named(options["method"]).max_iterations
        return options["max_iterations"]

    def _known_steps(self) -> int | None:
        options = self.inputs.options
        if options["stop"] is None and (options["max_iterations"] is not None or self.slabs.passes == 1):
            return self._most_steps
        if options["stop"] == "auto" and self.inputs.tuning.iterations is not None:
            return min(self._most_steps, self.inputs.tuning.iterations)
        return None

    def _trial_steps(self) -> int:
        """Where the rules stop a few rows from all over the detector, for a method that the pilot does not try."""
        A = self.execution.A
        assert isinstance(A, ParallelProjector)
        nz = A.grid.shape[0]
        count = min(TRIAL_ROWS, self.slabs.thickness)
        stride = nz // count
        rows = slice(stride // 2, stride * count, stride)
        if self.slabs.halo:  # it couples neighbours, which these must then be
            rows = slice((nz - count) // 2, (nz + count) // 2)
        inputs = self.inputs.for_rows(rows)
        inputs = replace(inputs, noise=_share_of(inputs.noise, count / nz))
        own = with_halo(A, rows, self.plan.team)
        everything = tuple(slice(0, length) for length in own.domain.shape)
        slab = Slab(own, window(self.sinogram, ROWS, rows), inputs, everything, 0, self.plan.team, self.ledger.draft)
        ((_, numbers),) = self._outcomes("trial", self._most_steps, {0: partial(slab_tasks.iterate, slab, None)})
        return len(numbers["residual_norm"]) - 1

    @cached_property
    def _problem_of_one_slice(self) -> LinearSystem:
        """The rules and the method are those of any slice, since the noise level is the whole volume's."""
        A = self.execution.A
        row = slice(0, 1)
        one_slice: Projector
        if isinstance(A, BandedProjector):
            one_slice = A.between(row, row)
        else:
            assert isinstance(A, ParallelProjector)
            one_slice = A.for_slices(row)
        execution = replace(self.execution, A=one_slice)
        return problem_of(execution, window(self.sinogram, ROWS, row), self.inputs.for_rows(row))

    # The slabs.

    @cached_property
    def _own_slices(self) -> list[slice]:
        """A slab's own slices, in the grid that is solved for."""
        slices = self.kept[0]
        edges = edges_by_size(slices.stop - slices.start, self.slabs.thickness)
        return slices_between(tuple(slices.start + edge for edge in edges))

    def _work(self, task: Callable[[Slab, *Arguments], Numbers], slab: Slab, *arguments: *Arguments) -> Work:
        if self.slabs.take_turns:
            return ReadFirst(partial(slab_tasks.with_its_rows_read, task, slab, *arguments))
        return partial(task, slab, *arguments)

    def _all(self) -> list[tuple[int, Slab]]:
        return list(enumerate(map(self._slab, self._own_slices)))

    def _slab(self, slices: slice) -> Slab:
        A = self.execution.A
        assert isinstance(A, ParallelProjector)
        halo = self.slabs.halo
        rows = slice(max(0, slices.start - halo), min(A.grid.shape[0], slices.stop + halo))
        return Slab(
            A=self._projector(A, rows),
            sinogram=window(self.sinogram, ROWS, rows),
            inputs=self.inputs.for_rows(rows),
            kept=(slice(slices.start - rows.start, slices.stop - rows.start), *self.kept[1:]),
            first=slices.start - self.kept[0].start,
            threads=self.plan.team,
            draft=self.ledger.draft,
        )

    def _projector(self, A: ParallelProjector, rows: slice) -> ParallelProjector:
        """Slabs of one thickness share theirs, which spares a large cluster some seconds of waiting."""
        if np.ndim(A.geometry.center):  # each row has an axis of its own
            return with_halo(A, rows, self.plan.team)
        thickness = rows.stop - rows.start
        if thickness not in self.projectors:
            self.projectors[thickness] = replace(with_halo(A, rows, self.plan.team))  # without its cached tables
        return self.projectors[thickness]

    def _slab_if_seen(self, slices: slice) -> Slab | None:
        """The slab, unless no ray meets it. In a cone its data are a band of rows."""
        A = self.execution.A
        if not isinstance(A, BandedProjector):
            return self._slab(slices)
        seen = A.slab_and_band(slices)
        if seen is None:
            return None
        own, rows = seen
        kept = (slice(0, slices.stop - slices.start), *self.kept[1:])
        first = slices.start - self.kept[0].start
        return Slab(own, window(self.sinogram, ROWS, rows), self.inputs, kept, first, 1, self.ledger.draft)

    @cached_property
    def _target(self) -> Target:
        middle = self._own_slices[len(self._own_slices) // 2]
        index = (middle.start + middle.stop) // 2 - self.kept[0].start
        return Target(self.volume, SlicePicture(index, self._picture, self.ledger.draft))

    @property
    def _picture(self) -> str:
        return f"{self.ledger.folder}/first.png"

    def _pass(self, name: str, steps: int, works: list[Work] | list[partial[Numbers]]) -> list[Numbers]:
        """Do each slab's work, from the middle outwards, so that the first finished slices show the object."""
        control = self.execution.control
        count = len(works)
        order = sorted(range(count), key=lambda number: abs(number - count // 2))
        results: dict[int, Numbers] = {}
        all_tasks = self.all_tasks or self.slabs.passes * count
        control.slabs = self.tasks_done, all_tasks
        control.slab_work = self.tasks_done
        with closing(self._outcomes(name, steps, {number: works[number] for number in order})) as outcomes:
            for number, numbers in outcomes:
                results[number] = numbers
                control.slabs = self.tasks_done + len(results), all_tasks
                if name == "solve" and number == order[0]:
                    self._show_the_first_slab()
        self.tasks_done += count
        return [results[number] for number in range(count)]

    def _outcomes(self, name: str, steps: int, works: dict[int, Work]) -> Generator[tuple[int, Numbers], None, None]:
        """Those that the ledger has, and then the others as they come. Each is yielded once its files are in place."""
        draft = self.volume.levels[0].draft
        assert draft
        done = self.ledger.recall(name, steps)
        yield from done.items()
        left = [number for number in works if number not in done]
        unfinished = set(left)
        gauges = Gauges(self.ledger.draft.folder, name)
        calls = [gauges.fitted_to(works[number], number) for number in left]
        executor = replace(
            self.execution.executor,
            team=self.plan.team,
            takes_turns=self.slabs.take_turns,
            interrupt=partial(self._while_waiting, gauges, unfinished),
        )
        with closing(executor.as_completed(calls, name.partition("-")[0])) as completed:
            for position, numbers in completed:
                draft.commit()
                self.ledger.draft.commit()
                self.ledger.enter(name, steps, left[position], numbers)
                unfinished.discard(left[position])
                yield left[position], numbers

    def _show_the_first_slab(self) -> None:
        control = self.execution.control
        control.notice(
            f"Finished slices appear in {self.volume.levels[0].location} as they come, from the middle outwards. "
            f"Until the run ends, {self._picture} shows one."
        )
        if control.keeps_a_picture:
            # From the file, since a task would have to wait for another slab.
            with suppress(Exception):  # a picture that cannot be drawn must not fail the run
                control.show(thinned(read_slice_picture(self._picture), image_axes=2))

    def _while_waiting(self, gauges: Gauges, unfinished: set[int]) -> None:
        self._heed_requests()
        control = self.execution.control
        if control.slabs and (under_way := gauges.slabs_done_of(unfinished)):
            control.slab_work = max(control.slab_work, control.slabs[0] + under_way)

    def _heed_requests(self) -> None:
        """There is no iterate of the whole volume to end with, so an interrupted cell can only pause."""
        control = self.execution.control
        control.check()
        if control.pause.is_set():
            raise Paused
        if control.stop.is_set() and not control.events:
            control.stop.clear()
            control.notice("A run that goes slab by slab has no iterate to stop at, and goes on. It can be cancelled.")


def _share_of(noise: Noise | None, share: float) -> Noise | None:
    """The noise in that share of the rays."""
    if noise is None or noise.norm is None:
        return noise
    unresolved = None if noise.unresolved is None else noise.unresolved * sqrt(share)
    return replace(noise, norm=noise.norm * sqrt(share), unresolved=unresolved)
