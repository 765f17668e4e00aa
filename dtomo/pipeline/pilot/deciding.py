"""From a solve's inputs to the same with the pilot's findings, which a run that resumes it keeps."""

from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.geometry import CircularGeometry
from dtomo.geometry.coverage import is_offset_axis
from dtomo.operators import Operator
from dtomo.operators.filtering import require_circular
from dtomo.operators.projector import Projector
from dtomo.options.solve_options import SolveOptions, asks_for_the_minimiser, level_is_given
from dtomo.pipeline.grids import OverlapWeights
from dtomo.pipeline.linear_system import FilteredStart, SolveInputs, with_tuning
from dtomo.pipeline.pilot.best_stop import with_best_stop
from dtomo.pipeline.pilot.best_strength import fewest_rounds, with_best_strength
from dtomo.pipeline.pilot.excerpt import Excerpt, Selection, neighbouring_rows, spread_rows
from dtomo.pipeline.pilot.held_out import without_arrays
from dtomo.pipeline.pilot.rays import Rays
from dtomo.pipeline.pilot.survey import Survey, surveyed
from dtomo.pipeline.preparation import Prepared
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Workspace
from dtomo.scans.left_out import VIEW_LEFT_TO_A_PRIOR
from dtomo.solvers.registry import method_named
from dtomo.solvers.tuning import UNTUNED, Tuning
from dtomo.store import files


def inputs_for_scan(
    given: SolveInputs, prepared: Prepared, A: Operator, session: Session, workspace: Workspace
) -> SolveInputs:
    """With all that is decided for the whole volume. No whole vector is evaluated for it."""
    inputs = suited_to(prepared, given, has_a_projector=isinstance(A, Projector))
    return tuned(inputs, prepared.sinogram, A, session, workspace, may_confine=True)


def suited_to(prepared: Prepared, given: SolveInputs, *, has_a_projector: bool = True) -> SolveInputs:
    """With the weights and the start that the scan calls for."""
    geometry = prepared.geometry
    may_be_weighted = given.takes("weights") and not given.options["approximation"]
    if may_be_weighted and has_a_projector and isinstance(geometry, CircularGeometry) and is_offset_axis(geometry):
        overlap = OverlapWeights(geometry.shape, float(np.mean(geometry.center)))
        given = replace(given, weights=(overlap, *given.weights))
    if may_be_weighted and prepared.trusted is not None:
        trusted = prepared.trusted
        if given.options["method"] == "tv":
            trusted = replace(trusted, view_weight=VIEW_LEFT_TO_A_PRIOR)
        given = replace(given, weights=(trusted, *given.weights))
    is_padded = any(prepared.layout.margins)
    if is_padded and given.x0 is None and given.mask is None and given.takes("x0"):
        # The rays leave the padding undetermined, and a start from zero would push its share into a bright rim.
        given = replace(given, x0=FilteredStart("coarse"))
    return given


def tuned(
    inputs: SolveInputs,
    sinogram: ArraySource,
    A: Operator,
    session: Session,
    workspace: Workspace | None,
    *,
    may_confine: bool,
) -> SolveInputs:
    if not method_named(inputs.options["method"]).asks_the_pilot(A, inputs.options):
        return inputs
    if workspace and "tuning" in workspace.decisions:
        tuning = Tuning(**cast(dict[str, Any], workspace.decisions["tuning"]))
    elif workspace and files.exists(f"{workspace.scratch}/checkpoint.json"):
        tuning = UNTUNED  # release 0.1 began this run without a pilot, and it must go on as it began
    else:
        session.control.stage = "trying a few rows"
        tuning = _piloted(inputs, sinogram, A, session, may_confine)
        if workspace:
            workspace.decide(tuning=asdict(tuning))
    return with_tuning(inputs, tuning, A)


def _piloted(inputs: SolveInputs, sinogram: ArraySource, A: Operator, session: Session, may_confine: bool) -> Tuning:
    assert isinstance(A, Projector)
    geometry = require_circular(A)
    options = inputs.options
    rays = Rays(sinogram, inputs.mask, inputs.weights)
    survey = surveyed(geometry, rays, session.executor)

    # A start that was given may lie outside the view, and a strength that was given names its own minimiser.
    starts_from_the_data = inputs.x0 is None or isinstance(inputs.x0, FilteredStart)
    may_confine = may_confine and starts_from_the_data and not asks_for_the_minimiser(options)
    tuning = first_tuning(survey, geometry, may_confine=may_confine)

    if method_named(options["method"]).asks_the_pilot(A, options) == "strength":
        rows = neighbouring_rows(geometry, A.grid, survey.rows_with_the_object)
    elif starts_from_the_data and not level_is_given(options):
        rows = spread_rows(geometry, A.grid, survey.rows_with_the_object)
    else:
        return tuning
    selection = Selection.of(rows, geometry.detector_shape[0], geometry, A.grid, rays)
    in_one_team = replace(session.executor, team=session.resources().threads_a_worker)
    tuning = in_one_team.call(_decide, selection, without_arrays(replace(inputs, tuning=tuning)), name="pilot")
    return for_the_whole_scan(tuning, geometry, options)


def for_the_whole_scan(tuning: Tuning, geometry: CircularGeometry, options: SolveOptions) -> Tuning:
    """The pilot's rows are level, and cannot show what FDK misses further up."""
    if not tuning.rounds or options["rounds"]:
        return tuning
    rounds = max(tuning.rounds, fewest_rounds(geometry))
    return replace(tuning, rounds=rounds, iterations=rounds)


def first_tuning(survey: Survey, geometry: CircularGeometry, *, may_confine: bool) -> Tuning:
    """What needs no solve."""
    reach = survey.object_reach(geometry) if may_confine else None
    return Tuning(noise_spread=survey.noise_spread, object_reach=reach)


def _decide(selection: Selection, inputs: SolveInputs) -> Tuning:
    return decided(selection.read(), inputs)


def decided(excerpt: Excerpt, inputs: SolveInputs) -> Tuning:
    if inputs.takes("strength"):
        return with_best_strength(excerpt, inputs)
    return with_best_stop(excerpt, inputs)
