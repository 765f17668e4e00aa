"""Which suspects explain a small scan's misfit, and their values.

A suspect's parameters would change the projections. Whatever of that change another volume could mimic is no evidence,
so each change is solved for like the data, and only its own misfit counts. The regression of the data's misfit on those
gives the share that a suspect would remove, and its values. A new solve with these values is the proof.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.estimation.misfit.model import Model, energy_of
from dtomo.estimation.misfit.slopes import Slopes, gradient_of
from dtomo.estimation.misfit.small_scan import SmallScan
from dtomo.estimation.misfit.suspects import CHANGES_OF_THE_VALUES, Suspect, suspects_in
from dtomo.estimation.statistics import TINY
from dtomo.geometry import VectorGeometry
from dtomo.geometry.adjusting import PARAMETERS, PLACES, Adjustment, adjusted, adjusted_views
from dtomo.geometry.vectors import turned_about_z

# These were tuned on the drawn scans of `benchmarks/faults.py`, with the seeds under 400, and on the real scans.
LEAST_SHARE = 0.2  # of the misfit, that a suspect must remove. With less, the grid's own error passes for one.
CHANCE = 3.0  # times what a suspect removes of noise alone, and four more parameters for there being many suspects
LEAST_SHOWN = 0.15  # below it, what the solve has not yet fitted passes for a suspect: up to 0.13 on clean scans
ALIKE = 0.85  # of the best suspect's gain, from which on another is named beside it
SAME = 0.25  # of what the best leaves. If one that users meet more often leaves no more than that beside, it is taken.
SIMPLER = 0.96  # for each further parameter, a suspect's gain counts this much
STEP = 1e-3  # of a parameter, for its derivative
WIDEST_TURN = 65  # degrees of a tip, a yaw or a fan. A step beyond it has run away.
MOST_STEPS = 4  # of Gauss and Newton


class Limit(NamedTuple):
    """A size of a misfit. A small object's fine grains exceed the first part, and a bright scan's the second."""

    unexplained: float
    over_the_noise: float


class Explanation(NamedTuple):
    suspect: Suspect
    share: float  # of the misfit that the other suspects leave
    rivals: list[tuple[Suspect, dict[str, float]]]  # that fit alike, with their values
    pixels: float  # of the file: the shift of all that turns that would change the views as much
    seen: float  # pixels of the copy: the shift of the whole views that is as large as the misfit that it causes
    shown: float  # the share of that change that no other volume can mimic

    @property
    def is_shown(self) -> bool:
        return self.shown >= LEAST_SHOWN


@dataclass(frozen=True)
class Fit:
    """The values of the parameters, and what they leave. Energies are as `Model` counts them."""

    scan: SmallScan
    values: dict[str, float]
    misfit: float
    noise: float  # what a volume leaves of the noise alone
    explanations: list[Explanation] = field(default_factory=list)
    by_view: np.ndarray | None = None  # the misfit of each

    @property
    def adjustment(self) -> dict[str, float]:
        return of_the_geometry(self.values)

    @cached_property
    def model(self) -> Model:
        return Model(self.scan, self.scan.geometry(self.adjustment))

    @cached_property
    def freedom(self) -> float:
        """The share of any data that no volume can take up. It is less for half a turn than for a whole one."""
        return self.noise / (self.model.energy(self.scan.noise) + TINY) + TINY

    @property
    def expected_misfit(self) -> float:
        """That of rays that were not seen, by generalised cross-validation. It compares geometries fairly."""
        return self.misfit / self.freedom**2

    @property
    def over_the_noise(self) -> float:
        return self.misfit / (self.noise + TINY)

    @property
    def as_a_shift(self) -> float:
        """By how many of their pixels the whole views would shift, to change by as much as the misfit."""
        of_a_pixel = replace(self.model, ignores_the_beam=False).energy(gradient_of(self.scan.values)[0])
        return sqrt(self.misfit / (of_a_pixel + TINY))

    @property
    def unexplained(self) -> float:
        """The misfit beyond the noise, as a share of the energy of all that turns."""
        return max(0.0, self.misfit - self.noise) / (self.model.energy(self.scan.values) + TINY)

    def exceeds(self, limit: Limit) -> bool:
        return self.unexplained > limit.unexplained and self.over_the_noise > limit.over_the_noise


def of_the_geometry(values: Adjustment) -> dict[str, float]:
    return {name: value for name, value in values.items() if name in PARAMETERS}


def tried(scan: SmallScan, by: Adjustment, *, moves_the_axis: bool) -> Fit:
    """The fit of these values. After a step of the axis, its misfit is what that step is expected to leave."""
    systems = np.stack([scan.values, scan.noise, -gradient_of(scan.values)[0]], axis=3)
    _, misfits = Model(scan, scan.geometry(of_the_geometry(by))).solved(systems)
    misfit, noise, slope = misfits.reshape(-1, 3).T.astype(np.float64)
    values = dict(by)
    if moves_the_axis:
        step = float(np.clip(np.sum(misfit * slope) / (energy_of(slope) + TINY), -1, 1))
        values["center"] = by.get("center", 0) + step * scan.file_pixels
        misfit = misfit - step * slope
    by_view = np.square(misfit).reshape(len(scan.values), -1).sum(axis=1)
    return Fit(scan, values, float(by_view.sum()), energy_of(noise), by_view=by_view)


class _Linearised:
    """A fit's misfit, and how each parameter would change it."""

    def __init__(self, fit: Fit, suspects: Sequence[Suspect]) -> None:
        scan = fit.scan
        model = self.model = fit.model
        self.with_the_beam = replace(model, ignores_the_beam=False)
        volume, misfit = model.solved(scan.values[..., None])
        self.misfit = misfit[..., 0]
        slopes = Slopes(model, volume[..., 0], scan.values)
        whole = adjusted(scan.stated, fit.adjustment)
        rigid = _rigid_changes(slopes)

        def change_by(name: str, **others: float) -> np.ndarray:
            return slopes.towards(scan.geometry_of(adjusted_views(whole, {name: STEP, **others}))) / STEP

        gradients = -gradient_of(scan.values) / scan.file_pixels
        fields = {"center": gradients[0], "drift-up": gradients[1], "jump": change_by("jump")}
        self.fields = {name: self.with_the_beam.judged(change[..., None])[..., 0] for name, change in fields.items()}
        self.places = {
            "jump-at": fit.values.get("jump-at") or self._most_sudden(["jump"]),
            "slip-at": fit.values.get("slip-at") or self._most_sudden(["center", "drift-up"][: 1 + scan.has_rows]),
        }

        # The data's own noise would correlate with their powers, so those are taken of the blurred data.
        time = (2 * scan.selection.views / max(1, scan.stated.views - 1) - 1)[:, None, None].astype(np.float32)
        smooth = self.smooth = _without_noise(model, volume, scan.values)
        self.changes = {}
        for name in dict.fromkeys(name for suspect in suspects for name in suspect.parameters):
            if name in CHANGES_OF_THE_VALUES:
                self.changes[name] = CHANGES_OF_THE_VALUES[name](smooth, time)
            else:
                self.changes[name] = _without(change_by(name, **self.places), rigid)
        # The part of a change that only scales the object does no harm.
        data = self.with_the_beam.judged(smooth[..., None]).ravel()
        for name in self.changes.keys() & CHANGES_OF_THE_VALUES.keys():
            change = self.with_the_beam.judged(self.changes[name][..., None]).ravel()
            scale = float(np.sum(change * data)) / (energy_of(data) + TINY)
            self.changes[name] = self.changes[name] - scale * smooth

        _, left = model.solved(np.stack([scan.noise, *self.changes.values()], axis=3))
        noise, *left_of_each = np.moveaxis(left, 3, 0)
        self.left = dict(zip(self.changes, left_of_each, strict=True))
        self.fit = replace(fit, noise=energy_of(noise))

    def _most_sudden(self, fields: list[str]) -> float:
        """The view from which on a parameter differs most from what it was in the view before."""
        changes = (np.diff(self._by_view(name, self.misfit)[0]) ** 2 * energy_of(self.fields[name]) for name in fields)
        return float(self.model.scan.selection.views[1 + np.argmax(sum(changes))])

    def misfit_at(self, values: dict[str, float]) -> np.ndarray:
        """The misfit that the derivatives predict for other values of the geometry."""
        names = sorted(self.fit.adjustment.keys() & self.left.keys())
        return sum(((self.fit.values[name] - values.get(name, 0)) * self.left[name] for name in names), self.misfit)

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
            by_chance *= 1 - min(0.5, 1 / self.model.scan.free_values_a_view)
        return steps, energy_of(misfit) / by_chance

    def curve_of(self, values: dict[str, float]) -> dict[str, float]:
        """The c of the p + c p² that comes nearest to undoing the hardening and the scatter, and its stretch."""
        names = sorted(values.keys() & {"hardening", "scatter"})
        if not names:
            return {}
        undone = self.smooth - sum(values[name] * self.changes[name] for name in names)
        powers = np.stack([self.smooth.ravel(), self.smooth.ravel() ** 2], axis=1)
        linear, square = np.linalg.lstsq(powers, undone.ravel(), rcond=None)[0]
        longest = float(self.smooth.max())
        square = float(square / max(linear, abs(square) * longest / 2, TINY))
        return {"square": square, "stretch": square * longest}

    def size_of(self, suspect: Suspect, values: dict[str, float]) -> tuple[float, float, float]:
        """How much a suspect changes the views, as the last three fields of an `Explanation`."""
        scan = self.fit.scan
        change = sum((values[name] * self.changes[name] for name in suspect.parameters), 0 * scan.values)
        left = sum((values[name] * self.left[name] for name in suspect.parameters), 0 * self.misfit)
        energy = self.model.energy(change)
        of_its_misfit = energy_of(left)
        of_a_shift = energy_of(self.fields["center"]) + TINY
        of_what_turns = self.model.energy(gradient_of(scan.values)[0] / scan.file_pixels) + TINY
        if suspect.field:
            energy = values.get(f"{suspect.field} by view", 0) ** 2 * energy_of(self.fields[suspect.field])
            of_its_misfit = energy * self.fit.freedom
            of_what_turns = of_a_shift
        seen = sqrt(of_its_misfit / of_a_shift) / scan.file_pixels
        return sqrt(energy / of_what_turns), seen, sqrt(of_its_misfit / (energy + TINY))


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
    """The fit with those suspects that remove at least so much of the misfit. The `unknown` are fitted in any case.

    The values of the `start` only say where the derivatives are taken. Each suspect must earn its place anew.
    """
    scan = start.scan
    suspects = suspects_in(scan)
    linear = _Linearised(start, suspects)
    noise = linear.fit.noise
    free_values = len(scan.values) * scan.free_values_a_view * linear.fit.freedom
    kept = {name: start.values.get(name, 0.0) for suspect in unknown for name in suspect.parameters}
    as_stated = linear.misfit_at(kept)

    def left_by(chosen: Sequence[Suspect]) -> float:
        return linear.regressed([*unknown, *chosen], as_stated)[1]

    def share_of(suspect: Suspect, others: Sequence[Suspect]) -> float:
        before = left_by(others)
        gain = before - left_by([*others, suspect])
        if gain < before * min(0.9, CHANCE * (len(suspect.parameters) + 4) / free_values):
            return 0.0
        return gain / beyond_the_noise(before, noise)

    def values_of(chosen: Sequence[Suspect]) -> dict[str, float]:
        return _stepped(kept, linear.regressed([*unknown, *chosen], as_stated)[0])

    chosen: list[Suspect] = []
    while untried := [suspect for suspect in suspects if suspect not in (*unknown, *chosen)]:
        scores = [share_of(suspect, chosen) * _simplicity(suspect) for suspect in untried]
        alike = max(scores) - SAME * (max(0.0, 1 - max(scores)) + 0.05) * max(scores)
        best = next(suspect for suspect, score in zip(untried, scores, strict=True) if score >= alike)
        if share_of(best, chosen) < least_share:
            break
        chosen.append(best)
        # An early choice may only have stood in for a later one.
        for suspect in chosen[:-1]:
            if share_of(suspect, [other for other in chosen if other != suspect]) < least_share / 2:
                chosen.remove(suspect)
                suspects.remove(suspect)
    if not chosen:
        return Fit(scan, values_of([]), left_by([]), noise)

    fit = _converged(linear, [*unknown, *chosen], values_of(chosen))
    if not np.isfinite(fit.misfit):
        return replace(linear.fit, misfit=energy_of(linear.misfit), explanations=[])
    explanations = []
    for suspect in chosen:
        others = [other for other in chosen if other != suspect]
        share = share_of(suspect, others)
        rivals = [
            (rival, values_of([*others, rival]) | linear.places)
            for rival in suspects
            if rival not in (*unknown, *chosen) and share_of(rival, others) * _simplicity(rival) > ALIKE * share
        ]
        explanations.append(Explanation(suspect, min(1.0, share), rivals, *linear.size_of(suspect, fit.values)))
    return replace(fit, values=fit.values | linear.curve_of(fit.values), explanations=explanations)


def fitted(start: Fit, suspects: Sequence[Suspect]) -> Fit:
    """The fit with the best values of these suspects."""
    linear = _Linearised(start, suspects)
    return _converged(linear, suspects, _stepped(start.adjustment, linear.regressed(suspects, linear.misfit)[0]))


def beyond_the_noise(misfit: float, noise: float) -> float:
    """Noise hides nothing from a regression over so many values, so most of it is not counted."""
    return max(misfit - noise, misfit / 3) + TINY


def _simplicity(suspect: Suspect) -> float:
    return SIMPLER ** (4 if suspect.field else len(suspect.parameters) - 1)


def _stepped(values: dict[str, float], steps: dict[str, float]) -> dict[str, float]:
    return values | {name: values.get(name, 0) + step for name, step in steps.items()}


def _converged(linear: _Linearised, suspects: Sequence[Suspect], values: dict[str, float]) -> Fit:
    """Steps of Gauss and Newton from these values on, all with the first derivatives. Each is proved by a solve."""
    scan = linear.fit.scan
    fit = replace(linear.fit, values=values, misfit=np.inf, explanations=[])
    by_view = [suspect for suspect in suspects if suspect.field]
    for _ in range(MOST_STEPS):
        if any(abs(values.get(name, 0)) > WIDEST_TURN for name in ("tip", "yaw", "fan")):
            break
        values |= {place: linear.places[place] for name, place in PLACES.items() if name in values}
        undone = sum(values[name] * linear.changes[name] for name in values.keys() & CHANGES_OF_THE_VALUES.keys())
        try:
            model = Model(scan, scan.geometry(of_the_geometry(values)), holds_the_object=linear.model.is_in_view)
            misfit = model.solved((scan.values - undone)[..., None])[1][..., 0]
        except DtomoError:  # the step has led to no geometry, as when the source lies inside the object
            break
        scatter, left = linear.regressed(by_view, misfit)
        if left >= fit.misfit:
            break
        fit = replace(fit, values=values | scatter, misfit=left)
        steps, expected = linear.regressed(suspects, misfit)
        if expected > 0.97 * left:  # another step would gain little
            break
        values = _stepped(values, steps)
    return fit
