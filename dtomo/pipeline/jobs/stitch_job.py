"""The job behind `dtomo.stitch`: place the parts by their overlaps, and blend them into one volume, file by file."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from math import floor, prod
from posixpath import basename

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks.space import pieces_of
from dtomo.blocks.workers import Resources
from dtomo.driver.control import Control
from dtomo.errors import DtomoError
from dtomo.estimation.overlaps import STAGE_ERROR, Overlap, Part, overlap_of, stated_distance
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.output.writing import complete_the_levels, levels_in, preview, slices_a_file, write_picture
from dtomo.pipeline.planning.plan import Plan
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Workspace
from dtomo.scans.corrections.resampling import cubic_taps
from dtomo.store.records import Summary
from dtomo.store.volume import Pyramid, ome_metadata

THICKEST_FILE = 16  # slices
COPIES = 2  # as much again as writing a file takes, for the parts' slices
NEARLY_WHOLE = 0.1  # voxels. So small a shift is not known well enough to be worth interpolating.
LEAST_DEPTH = 0.01  # for where no part was seen from all sides


@dataclass(frozen=True, kw_only=True)
class Stitch(Work):
    parts: list[Part]
    voxel: tuple[float, ...]
    unit: str | None

    def plan(self, resources: Resources) -> Plan:
        raise DtomoError("Stitching solves nothing, so there is no plan to show.")

    def require_to_fit(self, resources: Resources) -> None:
        """Checks nothing: its tasks are cut to the memory that there is."""

    def run(self, session: Session) -> Answer:
        session.resources()  # which waits for a worker
        session.require_visible([part.levels[0].location for part in self.parts])
        session.reserve(1.0)
        return Answer(Workspace(self.destination, "volume", session.control).run(partial(self._run, session)))

    def _run(self, session: Session, workspace: Workspace) -> Summary:
        control = session.control
        session.require_visible([workspace.output])
        control.stage = "finding the overlaps"
        pairs = list(combinations(range(len(self.parts)), 2))
        found = session.executor.map(overlap_of, [(self.parts[a], self.parts[b]) for a, b in pairs], name="overlap")
        offsets = _placed(self.parts, dict(zip(pairs, found, strict=True)), control)
        ends = np.max([offset + part.shape for part, offset in zip(self.parts, offsets, strict=True)], axis=0)
        shape = tuple(np.rint(ends).astype(int).tolist())

        workspace.begin_writing()
        slices = slices_a_file(THICKEST_FILE, (shape[0], COPIES * shape[1], shape[2]), session.resources())
        pyramid = Pyramid.create(workspace.arrays, shape, slices)
        with pyramid.for_tasks(workspace.output) as target:
            regions = pieces_of(shape, (target.piece[0], *shape[1:]))
            session.executor.map(_blend, regions, self.parts, offsets, target, name="blend")
        complete_the_levels(workspace.arrays, pyramid, workspace, session.executor)

        summary = Summary(
            method="stitch",
            iterations=0,
            stop_reason="direct",
            noise_norm=None,
            history={"residual_norm": [], "relaxation": [], "seconds": []},
            shape=list(shape),
            voxel_size=list(self.voxel),
            unit=self.unit,
            offsets=offsets.tolist(),
            notices=control.notices,
        )
        summary |= write_picture(partial(preview, name=self.name, summary=summary), workspace, session)
        name = basename(workspace.output).removesuffix(".zarr")
        workspace.complete(summary, ome_metadata(name, shape, self.voxel, self.unit, len(levels_in(workspace.arrays))))
        return summary


def _placed(parts: list[Part], overlaps: dict[tuple[int, int], Overlap], control: Control) -> np.ndarray:
    """Where each part's first voxel lies in the whole. They are joined one by one, along the best overlaps."""
    places = {0: np.zeros(3)}
    while len(places) < len(parts):
        leading_on = [pair for pair in overlaps if (pair[0] in places) != (pair[1] in places)]
        first, second = max(leading_on, key=lambda pair: (overlaps[pair].offset is not None, overlaps[pair].score))
        offset, score, doubt = overlaps[first, second]
        pair = parts[first], parts[second]
        if offset is None:
            raise _no_overlap(pair, doubt)
        if first in places:
            places[second] = places[first] + offset
        else:
            places[first] = places[second] - offset
        _tell_of(pair, offset, score, control)
        if doubt:
            control.warn(f"{pair[0].name} and {pair[1].name} are joined, but {doubt}. Look at the seam.")

    offsets = np.array([places[number] for number in range(len(parts))])
    offsets -= offsets[offsets[:, 0].argmin()]  # so that the first along z keeps its voxels
    offsets -= np.rint(offsets.min(axis=0))
    return np.where(abs(offsets - np.rint(offsets)) < NEARLY_WHOLE, np.rint(offsets), offsets.round(3)) + 0.0


def _no_overlap(pair: tuple[Part, Part], doubt: str) -> DtomoError:
    distance = stated_distance(pair)
    spare = (pair[0].shape[0] + pair[1].shape[0]) / 2 - (distance or 0)
    stated = ""
    if distance:
        stated = f" By the stage's positions they {'share' if spare > 0 else 'lie apart by'} {abs(spare):.0f} slices."
    return DtomoError(
        f"Found no overlap between {pair[0].name} and {pair[1].name}: {doubt}.{stated} The parts must share several "
        "slices in which the sample changes along z, and must have been scanned from the same starting angle."
    )


def _tell_of(pair: tuple[Part, Part], offset: np.ndarray, score: float, control: Control) -> None:
    first, second = pair
    shared = min(first.shape[0], offset[0] + second.shape[0]) - max(0, offset[0])
    control.notice(f"{first.name} and {second.name} share {shared:.1f} slices, with a correlation of {score:.2f}.")
    rise = abs(offset[0] - (first.shape[0] - second.shape[0]) / 2)
    distance = stated_distance(pair)
    if distance and abs(rise - distance) > STAGE_ERROR * distance + 2:
        control.warn(
            f"{first.name} and {second.name} fit {rise:.1f} slices apart, and their stage says {distance:.1f}. "
            "Look at the seam, and check the pixel size."
        )


def _blend(region: Region, parts: list[Part], offsets: np.ndarray, target: Pyramid) -> None:
    """Each part counts by the square of the depth within it, which fades it out before its last, poorest slices."""
    shape = [axis.stop - axis.start for axis in region]
    total = np.zeros(shape, np.float32)
    weights = np.zeros(shape, np.float32)
    for part, offset in zip(parts, offsets, strict=True):
        places = [np.arange(axis.start, axis.stop) - shift for axis, shift in zip(region, offset, strict=True)]
        inside = [np.flatnonzero((own >= -0.5) & (own <= n - 0.5)) for own, n in zip(places, part.shape, strict=True)]
        if not prod(map(len, inside)):
            continue
        z, y, x = (own[indices] for own, indices in zip(places, inside, strict=True))
        first = max(0, floor(z[0]) - 1)
        slab = part.levels[0][first : floor(z[-1]) + 3]
        plane = tuple(slice(indices[0], indices[-1] + 1) for indices in inside[1:])
        for index, height in zip(inside[0], z[:, None], strict=True):
            (image,) = _at(slab, height - first, axis=0)
            weight = np.maximum(part.depth(height, y, x)[0], LEAST_DEPTH) ** 2
            total[index][plane] += weight * _at(_at(image, y, axis=0), x, axis=1)
            weights[index][plane] += weight
    target[region] = np.divide(total, weights, out=total, where=weights > 0)


def _at(values: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """At places along one axis, by cubic interpolation unless they are whole."""
    if places[0] % 1 == 0:
        return values.take(places.astype(int), axis)
    along = [-1 if other == axis else 1 for other in range(values.ndim)]
    taps = cubic_taps(places, values.shape[axis])
    return np.sum([values.take(indices, axis) * weight.reshape(along) for indices, weight in taps], axis=0)
