"""Which suspects explain a small scan's misfit, and their values.

A suspect's parameters would change the projections. Whatever of that change another volume could mimic is no evidence,
so each change is solved for like the data, and only its own misfit counts. The regression of the data's misfit on those
gives the share that a suspect would remove, and its values. A new solve with these values is the proof.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dtomo.estimation.misfit.model import Model, energy_of
from dtomo.estimation.misfit.slopes import Slopes, gradient_of
from dtomo.estimation.misfit.small_scan import SmallScan
from dtomo.estimation.misfit.suspects import CHANGES_OF_THE_VALUES, SUSPECTS, Suspect
from dtomo.estimation.statistics import TINY
from dtomo.geometry import VectorGeometry
from dtomo.geometry.adjusting import PARAMETERS, Adjustment, adjusted, adjusted_views
from dtomo.geometry.vectors import turned_about_z

# Of the misfit, that a suspect must remove. On clean drawn scans none reached 0.1, and on real ones no geometric one.
LEAST_SHARE = 0.2
ALIKE = 0.85  # of the best suspect's gain, from which on another is named beside it
SIMPLER = 0.96  # for each further parameter, a suspect's gain counts this much
NOISE_LEFT = 0.6  # of the noise's energy. A volume takes up the rest.
STEP = 1e-3  # of a parameter, for its derivative
MOST_STEPS = 4  # of Gauss and Newton


class Explanation(NamedTuple):
    suspect: Suspect
    share: float  # of the misfit that the suspects before it had left
    rivals: list[tuple[Suspect, dict[str, float]]]  # that fit alike, with their values
    pixels: float  # of the file: the error of the axis that would change the views as much
    of_the_data: float  # that change, as a share of the data


@dataclass(frozen=True)
class Fit:
    """The values of the parameters, and energies as `Model` counts them."""

    scan: SmallScan
    values: dict[str, float]
    misfit: float
    explanations: list[Explanation] = field(default_factory=list)

    @property
    def adjustment(self) -> dict[str, float]:
        return {name: value for name, value in self.values.items() if name in PARAMETERS}

    def model(self) -> Model:
        return Model(self.scan, self.scan.geometry(self.adjustment))

    @property
    def noise(self) -> float:
        return NOISE_LEFT * self.model().energy(self.scan.noise)


def with_the_best_axis(scan: SmallScan, by: Adjustment) -> Fit:
    """The fit after one step of the axis alone. Its misfit is what that step is expected to leave."""
    moved = -gradient_of(scan.values)[0]
    _, misfits = Model(scan, scan.geometry(by)).solved(np.stack([scan.values, moved], axis=3))
    misfit, slope = misfits.reshape(-1, 2).T.astype(np.float64)
    step = float(np.clip(np.sum(misfit * slope) / (energy_of(slope) + TINY), -1, 1))
    center = by.get("center", 0) + step * scan.file_pixels
    return Fit(scan, {**by, "center": center}, energy_of(misfit - step * slope))


class _Linearised:
    """A fit's misfit, and how each parameter would change it."""

    def __init__(self, fit: Fit, suspects: Sequence[Suspect]) -> None:
        self.fit = fit
        scan = fit.scan
        model = self.model = fit.model()
        volume, misfit = model.solved(scan.values[..., None])
        self.misfit = misfit[..., 0]
        slopes = Slopes(model, volume[..., 0], scan.values)
        whole = adjusted(scan.stated, fit.adjustment)
        rigid = _rigid_changes(slopes)

        def change_by(name: str, **others: float) -> np.ndarray:
            return slopes.towards(scan.geometry_of(adjusted_views(whole, {name: STEP, **others}))) / STEP

        gradients = -gradient_of(scan.values) / scan.file_pixels
        fields = {"center": gradients[0], "drift-up": gradients[1], "jump": change_by("jump")}
        self.fields = {name: model.judged(change[..., None])[..., 0] for name, change in fields.items()}
        steps = np.diff(self._by_view("jump", self.misfit)[0])
        self.jump_at = fit.values.get("jump-at", float(scan.selection.views[1 + np.argmax(abs(steps))]))

        # The data's own noise would correlate with their powers, so those are taken of the blurred data.
        time = (2 * scan.selection.views / max(1, scan.stated.views - 1) - 1)[:, None, None].astype(np.float32)
        smooth = _without_noise(model, volume, scan.values)
        self.changes = {}
        for name in dict.fromkeys(name for suspect in suspects for name in suspect.parameters):
            if name in CHANGES_OF_THE_VALUES:
                self.changes[name] = CHANGES_OF_THE_VALUES[name](smooth, time)
            else:
                self.changes[name] = _without(change_by(name, **{"jump-at": self.jump_at}), rigid)
        # The part of a change that only scales the object does no harm.
        data = model.judged(smooth[..., None]).ravel()
        self.scales = {}
        for name in self.changes.keys() & CHANGES_OF_THE_VALUES.keys():
            change = model.judged(self.changes[name][..., None]).ravel()
            self.scales[name] = float(np.sum(change * data)) / (energy_of(data) + TINY)
            self.changes[name] = self.changes[name] - self.scales[name] * smooth

        _, left = model.solved(np.stack(list(self.changes.values()), axis=3))
        self.left = dict(zip(self.changes, np.moveaxis(left, 3, 0), strict=True))

    def _by_view(self, name: str, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of a parameter in each view by itself, and the misfit that those leave."""
        change = self.fields[name]
        values = np.sum(change * misfit, axis=(1, 2)) / (np.sum(change**2, axis=(1, 2)) + TINY)
        return values, misfit - values[:, None, None] * change

    def regressed(self, suspects: Sequence[Suspect], misfit: np.ndarray) -> tuple[dict[str, float], float]:
        """The steps of these suspects' parameters that remove most of a `misfit`, and the energy that is left."""
        names = list(dict.fromkeys(name for suspect in suspects for name in suspect.parameters))
        steps = {}
        if names:
            columns = np.array([self.left[name].ravel() for name in names], np.float64)
            products = np.einsum("ai,bi->ab", columns, columns)
            damping = 1e-4 * np.diag(products.diagonal() + TINY)
            amounts = np.linalg.solve(products + damping, np.einsum("ai,i->a", columns, misfit.ravel()))
            steps = dict(zip(names, amounts.tolist(), strict=True))
            misfit = misfit - np.einsum("a,ai->i", amounts, columns).reshape(misfit.shape)
        by_chance = 1.0
        for name in filter(None, (suspect.field for suspect in suspects)):
            values, misfit = self._by_view(name, misfit)
            steps[f"{name} by view"] = float(values.std())
            by_chance *= 1 - _chance_share(self.model)
        return steps, energy_of(misfit) / by_chance

    def size_of(self, suspect: Suspect, values: dict[str, float]) -> tuple[float, float]:
        """How much a suspect changes the views: as an error of the axis in pixels of the file, and as their share."""
        change = sum((values[name] * self.changes[name] for name in suspect.parameters), 0 * self.fit.scan.values)
        energy = self.model.energy(change)
        if suspect.field:
            energy = values[f"{suspect.field} by view"] ** 2 * energy_of(self.fields[suspect.field])
        data = replace(self.model, ignores_the_beam=False).energy(self.fit.scan.values)
        return float(np.sqrt(energy / (energy_of(self.fields["center"]) + TINY))), float(
            np.sqrt(energy / (data + TINY))
        )


def _chance_share(model: Model) -> float:
    """The share of any misfit that a parameter for each view removes. After the blur, few of its values are free."""
    _, columns, rows = model.scan.values.shape
    return min(0.5, 5 / columns / (rows / 4 if model.scan.has_rows else 1))


def _without_noise(model: Model, volume: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The volume's projections, with what the model ignores of the data."""
    projections = model.projected(volume)[..., 0]
    ignored = values - projections
    standing = ignored.mean(axis=0)
    return projections + standing + (ignored - standing).mean(axis=(1, 2), keepdims=True)


def _rigid_changes(slopes: Slopes) -> np.ndarray:
    """How the projections change if the whole object moves along each axis, or turns about z."""
    geometry = slopes.geometry
    vectors = geometry.vectors()
    is_a_point = np.array([[geometry.is_cone], [1], [0], [0]])
    moved = [vectors + STEP * geometry.pixel_size * (is_a_point * way).ravel() for way in np.eye(3)]
    moved.append(turned_about_z(vectors, np.full(len(vectors), STEP / 10)))
    beam = "cone" if geometry.is_cone else "parallel"
    return np.array([slopes.towards(VectorGeometry(each, geometry.detector_shape, beam=beam)) for each in moved])


def _without(change: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A change without the multiples of `others` in it. Those do no harm, and would slow its solve."""
    basis = others.reshape(len(others), -1).astype(np.float64)
    products = np.einsum("ai,bi->ab", basis, basis)
    amounts = np.linalg.pinv(products, 1e-9) @ np.einsum("ai,i->a", basis, change.ravel())
    return change - np.einsum("a,ai->i", amounts, basis).reshape(change.shape).astype(np.float32)


def explained(start: Fit, unknown: Sequence[Suspect], least_share: float = LEAST_SHARE) -> Fit:
    """The fit with those suspects that remove at least so much of the misfit. The `unknown` are fitted in any case."""
    scan = start.scan
    is_cone = scan.geometry(start.adjustment).is_cone
    suspects = [each for each in SUSPECTS if each.needs_rows <= scan.has_rows and each.needs_a_cone <= is_cone]
    linear = _Linearised(start, suspects)
    noise = start.noise

    def left_by(chosen: Sequence[Suspect]) -> float:
        return linear.regressed([*unknown, *chosen], linear.misfit)[1]

    def share_of(suspect: Suspect, others: Sequence[Suspect]) -> float:
        before = left_by(others)
        # Noise hides nothing from a regression over so many values, so most of it is not counted.
        return (before - left_by([*others, suspect])) / (max(before - noise, before / 3) + TINY)

    chosen: list[Suspect] = []
    while untried := [suspect for suspect in suspects if suspect not in (*unknown, *chosen)]:
        best = max(untried, key=lambda suspect: share_of(suspect, chosen) * _simplicity(suspect))
        if share_of(best, chosen) < least_share:
            break
        chosen.append(best)
        # An early choice may only have stood in for a later one.
        for suspect in chosen[:-1]:
            if share_of(suspect, [other for other in chosen if other != suspect]) < least_share / 2:
                chosen.remove(suspect)
                suspects.remove(suspect)

    steps, without_any = linear.regressed(unknown, linear.misfit)
    unexplained = Fit(scan, _stepped(start.values, steps), without_any)
    if not chosen:
        return unexplained
    fit = _converged(linear, [*unknown, *chosen])
    if fit.misfit > without_any - least_share / 2 * max(without_any - noise, without_any / 3):
        return unexplained

    explanations = []
    for suspect in chosen:
        others = [other for other in chosen if other != suspect]
        share = share_of(suspect, others)
        rivals = [
            (rival, _stepped(start.values, linear.regressed([*unknown, *others, rival], linear.misfit)[0]))
            for rival in suspects
            if rival not in (*unknown, *chosen) and share_of(rival, others) * _simplicity(rival) > ALIKE * share
        ]
        change = {name: value - start.values.get(name, 0) for name, value in fit.values.items()}
        explanations.append(Explanation(suspect, min(1.0, share), rivals, *linear.size_of(suspect, change)))
    return replace(fit, explanations=explanations)


def _simplicity(suspect: Suspect) -> float:
    return SIMPLER ** (4 if suspect.field else len(suspect.parameters) - 1)


def _stepped(values: dict[str, float], steps: dict[str, float]) -> dict[str, float]:
    return values | {name: values.get(name, 0) + step for name, step in steps.items()}


def _converged(linear: _Linearised, suspects: Sequence[Suspect]) -> Fit:
    """Steps of Gauss and Newton, all with the first derivatives. Each is proved by a solve."""
    scan = linear.fit.scan
    fit = Fit(scan, linear.fit.values, np.inf)
    misfit = linear.misfit
    by_view = [suspect for suspect in suspects if suspect.field]
    for _ in range(MOST_STEPS):
        steps, _ = linear.regressed(suspects, misfit)
        values = _stepped(fit.values, steps) | {name: step for name, step in steps.items() if "by view" in name}
        if "jump" in values:
            values["jump-at"] = linear.jump_at
        trial = Fit(scan, values, np.inf)
        undone = sum(values[name] * linear.changes[name] for name in values.keys() & CHANGES_OF_THE_VALUES.keys())
        model = replace(trial.model(), holds_the_object=linear.model.is_in_view)
        misfit = model.solved((scan.values - undone)[..., None])[1][..., 0]
        trial = replace(trial, misfit=linear.regressed(by_view, misfit)[1])
        if trial.misfit >= fit.misfit:
            break
        fit = trial
        if linear.regressed(suspects, misfit)[1] > 0.97 * fit.misfit:  # another step would gain little
            break
    return fit
