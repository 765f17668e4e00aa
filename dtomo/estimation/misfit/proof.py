"""The proof of a mend, or of a direction: a trial with it predicts views that it has not seen better than one without.

Each function returns the misfit of those views with the change, over their misfit without it.
"""

from dataclasses import replace

import numpy as np

from dtomo.estimation.misfit.model import Model, energy_of
from dtomo.estimation.misfit.small_scan import SmallScan
from dtomo.estimation.statistics import TINY
from dtomo.geometry import Geometry

ONE_IN = 5  # views is held out
PROVED = 0.98  # of the misfit, at most, is left by a mend that is made
# A mend that other evidence speaks for may leave so much more. The misfit of one that it cannot see scatters by less.
REFUTED = 1.1


def _held_out(geometry: Geometry) -> np.ndarray:
    return geometry.view_ranks % ONE_IN == ONE_IN // 2


def _misfit(model: Model, predicted: np.ndarray, is_held_out: np.ndarray) -> float:
    return energy_of(model.judged((model.scan.values - predicted)[..., None])[is_held_out]) + TINY


def with_another_geometry(model: Model, geometry: Geometry) -> float:
    is_held_out = _held_out(model.geometry)
    other = replace(model, geometry=geometry, holds_the_object=model.is_in_view)
    with_it, without = (_misfit(each, each.predicted(~is_held_out), is_held_out) for each in (other, model))
    return with_it / without


def with_other_levels(model: Model, evened: SmallScan) -> float:
    """A halo can mimic any steady level. But no volume absorbs less than nothing, and air absorbs nothing."""
    is_held_out = _held_out(model.geometry)
    trials = [Model(scan, model.geometry, ignores_the_beam=False) for scan in (evened, model.scan)]
    is_air = np.logical_or(*(trial.shows_air for trial in trials))
    is_in_view = any(trial.is_in_view for trial in trials)
    misfits = []
    for trial in (replace(trial, holds_the_object=is_in_view) for trial in trials):
        predicted = np.where(is_air, 0, trial.predicted(~is_held_out).clip(0))
        misfits.append(_misfit(trial, predicted, is_held_out))
    return misfits[0] / misfits[1]


def without_views(model: Model, is_lost: np.ndarray) -> float:
    model = replace(model, ignores_the_beam=False)
    is_held_out = _held_out(model.geometry) & ~is_lost
    without, with_them = (model.predicted(~is_held_out & is_used) for is_used in (~is_lost, np.True_))
    return _misfit(model, without, is_held_out) / _misfit(model, with_them, is_held_out)
