"""The pilot's course: survey some rows, choose a few, and find the `Tuning` for the whole scan on those."""

from collections.abc import Callable
from dataclasses import replace

from dtomo.array_types import ArraySource
from dtomo.blocks.executors import Executor
from dtomo.driver.setting_up import FilteredStart, SolveInputs
from dtomo.estimation.subscan import WeightedSinogram
from dtomo.estimation.trial import Trial
from dtomo.estimation.tuning.best_stop import with_best_stop
from dtomo.estimation.tuning.best_strength import fewest_rounds, with_best_strength
from dtomo.estimation.tuning.held_out import without_arrays
from dtomo.estimation.tuning.rows import neighbouring_rows, spread_rows, trial_reader
from dtomo.estimation.tuning.survey import Survey, surveyed
from dtomo.geometry import CircularGeometry
from dtomo.operators import Operator
from dtomo.operators.filtering import require_circular
from dtomo.operators.projector import Projector
from dtomo.options.solve_options import SolveOptions, asks_for_the_minimiser, level_is_given
from dtomo.solvers.registry import method_named
from dtomo.solvers.tuning import UNTUNED, Tuning


def piloted(inputs: SolveInputs, values: ArraySource, A: Operator, executor: Executor, *, may_confine: bool) -> Tuning:
    """The tuning for a scan. With `may_confine`, voxels that the object is seen not to reach are left out.

    If the `inputs` have another time step's tuning, that stays, but for where the object is.
    """
    assert isinstance(A, Projector)
    geometry = require_circular(A)
    options = inputs.options
    sinogram = WeightedSinogram(values, inputs.mask, inputs.weights)
    survey = surveyed(geometry, sinogram, executor)

    # A start that was given may lie outside the view, and a strength that was given names its own minimiser.
    starts_from_the_data = inputs.x0 is None or isinstance(inputs.x0, FilteredStart)
    may_confine = may_confine and starts_from_the_data and not asks_for_the_minimiser(options)
    tuning = first_tuning(survey, geometry, may_confine=may_confine)
    if inputs.tuning != UNTUNED:
        return replace(inputs.tuning, object_reach=tuning.object_reach)

    if method_named(options["method"]).asks_the_pilot(A, options) == "strength":
        rows = neighbouring_rows(geometry, A.grid, survey.rows_with_the_object)
    elif starts_from_the_data and not level_is_given(options):
        rows = spread_rows(geometry, A.grid, survey.rows_with_the_object)
    else:
        return tuning
    read = trial_reader(sinogram, geometry, A.grid, rows, executor.interrupt_in_a_task)
    in_one_team = replace(executor, team=executor.resources().threads_a_worker)
    tuning = in_one_team.call(_decide, read, without_arrays(replace(inputs, tuning=tuning)), name="pilot")
    return for_the_whole_scan(tuning, geometry, options)


def for_the_whole_scan(tuning: Tuning, geometry: CircularGeometry, options: SolveOptions) -> Tuning:
    """The tuning with enough rounds for all rows. The pilot's are level, and cannot show what FDK misses further up."""
    if not tuning.rounds or options["rounds"]:
        return tuning
    rounds = max(tuning.rounds, fewest_rounds(geometry))
    return replace(tuning, rounds=rounds, iterations=rounds)


def first_tuning(survey: Survey, geometry: CircularGeometry, *, may_confine: bool) -> Tuning:
    """The part of the tuning that the survey decides, without a solve."""
    reach = survey.object_reach(geometry) if may_confine else None
    return Tuning(noise_spread=survey.noise_spread, object_reach=reach)


def _decide(read: Callable[[], Trial], inputs: SolveInputs) -> Tuning:
    return decided(read(), inputs)


def decided(trial: Trial, inputs: SolveInputs) -> Tuning:
    if inputs.takes("strength"):
        return with_best_strength(trial, inputs)
    return with_best_stop(trial, inputs)
