"""The rounds of total variation on a cone that is too large for memory. Its slabs meet in storage between them.

A round improves each slab by the FDK of the stored residual, and then finds the next residual band by band.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import ceil

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.blocks import Vector, progress
from dtomo.blocks.executors import Immediate, computed_here
from dtomo.blocks.nodes import same
from dtomo.blocks.space import edges_by_size, slices_between
from dtomo.blocks.windows import window
from dtomo.driver.setting_up import ROWS, SLICES, SolveInputs, field_of_view
from dtomo.operators import Operator
from dtomo.operators.banded import THINNEST_SLAB, Band, BandedProjector
from dtomo.operators.confined import Confined
from dtomo.operators.filtering import require_circular
from dtomo.pipeline.solving.slabs import slab_tasks
from dtomo.pipeline.solving.slabs.ledger import Ledger, Numbers
from dtomo.pipeline.solving.slabs.slab_tasks import Slab, Target
from dtomo.rules.automatic import NoiseLevel
from dtomo.rules.noise import Noise
from dtomo.solvers.method import LinearSystem
from dtomo.solvers.total_variation.rounds import Rounds, step_between_views
from dtomo.solvers.total_variation.tv import NOT_NEGATIVE
from dtomo.store import files
from dtomo.store.arrays import StoredArray

PROJECTING_IN_BANDS = 2  # products: neighbouring bands go through many of the same slices
VIEWS_A_FILE = 64


@dataclass(frozen=True)
class _Iterate:
    """A volume in half precision, as multiples of `unit`.

    The next round does not notice the rounding, since it corrects by the residual of these very values.
    """

    array: StoredArray
    unit: float

    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.array[region] * np.float32(self.unit)

    def __setitem__(self, index: int, values: np.ndarray) -> None:
        largest = np.finfo(np.float16).max
        self.array[index] = (values / np.float32(self.unit)).clip(-largest, largest).astype(np.float16)


@dataclass(frozen=True)
class ConeRounds:
    """`improve` and `project` are tasks. Rounds are numbered from one, and the last writes the `kept` part out."""

    A: BandedProjector
    sinogram: ArraySource
    inputs: SolveInputs
    kept: Region
    halo: int
    rounds: int
    ledger: Ledger

    @cached_property
    def slabs(self) -> list[slice]:
        """The kept volume's own, and those of the margins below and above it."""
        starts = 0, self.kept[0].start, self.kept[0].stop, self.A.grid.shape[0]
        edges = {edge for start, stop in pairwise(starts) for edge in range(start, stop, self.A.slab)}
        return slices_between((*sorted(edges), starts[-1]))

    @property
    def bands(self) -> list[slice]:
        return slices_between(edges_by_size(self.A.range.shape[ROWS], self.A.slab))

    # What is stored.

    def _iterate(self, number: int) -> _Iterate:
        return _Iterate(self._array(f"x-{number}"), self.inputs.tuning.object_value or 1.0)

    def _residual(self, number: int) -> StoredArray:
        return self._array(f"r-{number}")

    def _array(self, name: str) -> StoredArray:
        return StoredArray(f"{self.ledger.folder}/{name}", draft=self.ledger.draft)

    def prepare_for(self, number: int) -> None:
        shape = self.A.grid.shape
        StoredArray.create(self._iterate(number).array.location, shape, "float16", piece=(1, *shape[1:]), keep=True)

    def prepare_to_project(self, number: int) -> None:
        """The round has been through the volume, and needs the one before it no more."""
        files.remove(self._iterate(number - 1).array.location)
        files.remove(self._residual(number - 1).location)
        if number == self.rounds:
            return
        views, _, columns = shape = self.A.range.shape
        piece = min(views, VIEWS_A_FILE), self.A.slab, columns
        chunks = piece[0], int(np.gcd(self.A.slab, THINNEST_SLAB)), columns
        StoredArray.create(self._residual(number).location, shape, "float32", piece=piece, chunks=chunks, keep=True)

    # The tasks.

    def improve(self, number: int, slices: slice, target: Target | None) -> Numbers:
        wide = slice(max(0, slices.start - self.halo), min(self.A.grid.shape[0], slices.stop + self.halo))
        A, x = self._improved(number, wide)
        own = slice(slices.start - wide.start, slices.stop - wide.start)
        iterate = self._iterate(number)
        for index, values in enumerate(Immediate().to_numpy(x)[own], slices.start):
            iterate[index] = values
        if target:
            first = slices.start - self.kept[0].start
            slab = Slab(A, self.sinogram, self.inputs, (own, *self.kept[1:]), first, 1, self.ledger.draft)
            slab_tasks.write(slab, x, target)
        return {}

    def _improved(self, number: int, slices: slice) -> tuple[BandedProjector, Vector]:
        seen = self.A.slab_and_band(slices)
        if seen is None:
            A = self.A.between(slices, slice(0, 1))
            return A, Vector.full(A.domain, 0)
        A, rows = seen
        inputs = self.inputs
        residual = self.sinogram if number == 1 else self._residual(number - 1)
        confined: Operator = Confined(A, field) if (field := field_of_view(A, inputs.tuning)) else A
        b = Vector.load(A.range, window(residual, ROWS, rows))
        level = NoiseLevel(Noise(), inputs.options["tau"])
        low, high = (bound if isinstance(bound, float) else None for bound in inputs.bounds or NOT_NEGATIVE)
        solver = Rounds.of(LinearSystem(confined, b, same, inputs.options, level, tuning=inputs.tuning), (low, high))
        # Each by itself, so that the band has gone before the denoising begins.
        progress.expect(2)
        progress.begin_a_step()
        correction = Immediate().evaluate(computed_here(solver.filtered(b)))
        x = None
        if number > 1:
            x = Vector.load(A.domain, window(self._iterate(number - 1), SLICES, slices))
        progress.begin_a_step()
        return A, Immediate().evaluate(solver.denoiser(x, correction, inputs.tuning.strength or 0.0))

    def project(self, number: int, rows: slice) -> Numbers:
        views = slice(None, None, step_between_views(self.A) if number == self.rounds else 1)
        whole = replace(self.A, geometry=require_circular(self.A).take_views(views), view_parts=1)
        sinogram = window(window(self.sinogram, ROWS, rows), 0, views)
        evaluate = Immediate().evaluate
        residual = evaluate(Vector.load(whole.between(slice(0, 1), rows).range, sinogram))
        data_norm = residual.norm().value
        slabs = self._slabs_seen_by(rows)
        progress.expect(len(slabs))
        for slices in slabs:
            self.ledger.draft.require_open()
            progress.begin_a_step()
            A = whole.between(slices, rows)
            x = Vector.load(A.domain, window(self._iterate(number), SLICES, slices))
            residual = evaluate(residual - A @ x)
        if number < self.rounds:
            values = Immediate().to_numpy(residual)
            for some in slices_between(edges_by_size(len(values), VIEWS_A_FILE)):
                self._residual(number)[some, rows] = values[some]
        for_all_views = float(np.sqrt(self.A.views / whole.views))
        return {
            "residual_norm": [for_all_views * float(residual.norm().value)],
            "data_norm": [for_all_views * float(data_norm)],
        }

    def _slabs_seen_by(self, rows: slice) -> list[slice]:
        seen = self.A.slices_seen_in(Band(slice(0, self.A.views), rows))
        if seen is None:
            return []
        first, stop = seen.start, seen.stop
        thickness = ceil((stop - first) / ceil((stop - first) / self.A.slab))
        return slices_between(tuple(first + edge for edge in edges_by_size(stop - first, thickness)))


def band_bytes(A: BandedProjector) -> int:
    rows = A.range.shape[ROWS]
    return A.range.nbytes * min(A.slab, rows) // rows


def scratch_bytes(A: BandedProjector, rounds: int) -> int:
    """Beside the sinogram. A later round reads an iterate and its residual, while it writes the next iterate."""
    iterate_bytes = A.domain.nbytes // 2
    return iterate_bytes if rounds == 1 else 2 * iterate_bytes + A.range.nbytes
