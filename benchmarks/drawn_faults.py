"""The faults that the benchmark of the checks puts into a drawn scan. Each returns the scan, so several can follow."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

import dtomo
from benchmarks.drawn_scans import Drawn, line_integrals

Fault = Callable[[Drawn, Generator], Drawn | None]  # None if the scan cannot have it

FAULTS: dict[Fault, tuple[str, ...]] = {}  # and the causes that name each
TALL_ENOUGH = 20  # rows, for a fault that goes along the axis


def named_by(*causes: str) -> Callable[[Fault], Fault]:
    def listed(fault: Fault) -> Fault:
        FAULTS[fault] = causes
        return fault

    return listed


def _either_way(random: Generator, least: float, most: float) -> float:
    return random.choice([-1, 1]) * random.uniform(least, most)


def _time(scan: Drawn) -> np.ndarray:
    return np.linspace(0, 1, scan.geometry.views)


def _is_tall(scan: Drawn) -> bool:
    return scan.geometry.shape[1] >= TALL_ENOUGH


# The beam and the detector


def _with_beam(scan: Drawn, beam: np.ndarray | float) -> Drawn:
    return replace(scan, beam=scan.beam * beam)


@named_by("beam-level")
def other_exposure(scan, random):
    return _with_beam(scan, random.choice([0.4, 0.5, 0.7, 1.5, 2.0])) if scan.has_flats else None


@named_by("beam-level")
def fading_beam(scan, random):
    return _with_beam(scan, random.uniform(0.5, 0.8) ** _time(scan)[:, None, None])


@named_by("beam-level")
def flicker(scan, random):
    return _with_beam(scan, np.exp(random.normal(0, random.uniform(0.05, 0.2), (scan.geometry.views, 1, 1))))


@named_by("stripes")
def stripes(scan, random):
    columns = scan.geometry.shape[2]
    errors = random.normal(0, random.uniform(0.04, 0.1) * scan.exact.max(), columns)
    return _with_beam(scan, np.exp(errors * (random.random(columns) < 0.3)))


@named_by("blocked-views", "blank-views")
def blocked_views(scan, random):
    views, _, columns = scan.geometry.shape
    count = max(1, int(random.uniform(0.04, 0.12) * views))
    ranks = np.argsort(scan.geometry.angles_deg)[random.integers(0, views - count) :][:count]
    beam = np.ones((views, 1, columns))
    left = random.uniform(0.01, 0.1)
    if random.random() < 0.5:
        beam[ranks] = left
    else:  # a post that crosses the view
        for view, middle in zip(ranks, np.linspace(0, columns, count + 2)[1:-1], strict=True):
            beam[view, 0, abs(np.arange(columns) - middle) < 0.3 * columns] = left
    return _with_beam(scan, beam)


@named_by("too-little-beam")
def starvation(scan, random):
    thicker = (np.log(scan.dose) + random.uniform(1, 4)) / np.percentile(scan.exact, 97)
    return replace(scan, absorbed=lambda exact: thicker * exact, scale=thicker, has_flats=True)


@named_by("beam-hardening", "scatter")
def hardening(scan, random):
    soft = random.uniform(2, 4) / scan.exact.max()  # times as strongly as the mean, the soft half is absorbed
    strengths = np.array([1, 0.25])[:, None, None, None] * soft
    return replace(scan, absorbed=lambda exact: -np.log(np.exp(-strengths * exact).mean(axis=0)), scale=0.625 * soft)


@named_by("beam-hardening", "scatter")
def scatter(scan, random):
    thicker = random.uniform(2.5, 4) / scan.exact.max()
    share = random.uniform(0.05, 0.15)
    return replace(scan, absorbed=lambda exact: -np.log((1 - share) * np.exp(-thicker * exact) + share), scale=thicker)


@named_by("kind-of-values")
def float_counts(scan, random):
    divisor = random.choice([1, scan.dose])
    return replace(scan, has_flats=False).spoiled_by(lambda frames, told: (np.float32(frames / divisor), told))


def _in_all_images(scan: Drawn, change: Callable[[np.ndarray], np.ndarray]) -> Drawn:
    def spoiled(frames, options):
        return change(frames), options | ({"flats": change(options["flats"])} if "flats" in options else {})

    return scan.spoiled_by(spoiled)


@named_by("saturation")
def saturation(scan, random):
    over = np.exp(random.uniform(0.3, 0.7) * scan.exact.max())
    ceiling = int(random.choice([4095, 16383, 30000]))
    return _in_all_images(replace(scan, dose=min(over * ceiling, 60000)), lambda images: images.clip(0, ceiling))


@named_by("impossible-values")
def overflow(scan, random):
    bright = replace(scan, dose=32768 * np.exp(0.25 * min(scan.exact.max(), 2)), has_flats=True)
    return _in_all_images(bright, lambda images: images.astype(np.int16))


@named_by("dead-pixels")
def dead_region(scan, random):
    columns = scan.geometry.shape[2]
    width = int(random.uniform(0.05, 0.15) * columns) + 1
    first = random.choice([0, columns - width, random.integers(columns // 8, columns // 3)])
    value = np.uint16(random.choice([0, 3, 65535]))
    is_dead = (np.arange(columns) >= first) & (np.arange(columns) < first + width)
    if random.random() < 0.5:
        return _in_all_images(scan, lambda images: np.where(is_dead, value, images))
    return scan.spoiled_by(lambda frames, options: (np.where(is_dead, value, frames), options))


@named_by("spots")
def gamma_spots(scan, random):
    views, rows, columns = scan.geometry.shape
    hits = np.zeros((views, rows + 1, columns + 1))
    is_hit = random.random((views, rows, columns)) < random.uniform(0.001, 0.004)
    brightness = is_hit * random.uniform(1, 6, is_hit.shape) * scan.dose
    for down, across in np.ndindex(2, 2):
        hits[:, down : down + rows, across : across + columns] += brightness
    return scan.spoiled_by(lambda frames, told: (np.uint16((frames + hits[:, 1:, 1:]).clip(0, 65535)), told))


@named_by("axis-order")
def sinograms_first(scan, random):
    if scan.kind not in ("half turn", "full turn") or scan.geometry.shape[1] < 4:
        return None
    return replace(scan, has_flats=False).spoiled_by(lambda frames, options: (frames.transpose(1, 0, 2), options))


# The angles


@named_by("angle-span", "angle-order")
def wrong_span(scan, random):
    angles = scan.geometry.angles_deg
    factor = 0.5 if np.ptp(angles) > 300 else random.choice([0.75, 2.0])
    return scan.told(angles=angles[0] + (angles - angles[0]) * factor)


@named_by("angle-span")
def slightly_wrong_span(scan, random):
    angles = scan.geometry.angles_deg
    factor = 1 + _either_way(random, 2, 6) / scan.geometry.shape[2] * 180 / np.ptp(angles)
    return scan.told(angles=angles[0] + (angles - angles[0]) * factor)


@named_by("angle-span", "angle-order")
def wrong_unit(scan, random):
    return scan.told(**[{"angles": np.radians(scan.geometry.angles_deg)}, {"angle_unit": "rad"}][random.integers(2)])


@named_by("angle-order")
def wrong_order(scan, random):
    angles = scan.geometry.angles_deg
    if scan.kind == "golden":
        return scan.told(angles=np.sort(angles))
    orders = [
        np.argsort([str(view) for view in range(len(angles))]),  # as text
        np.argsort(abs(angles - np.median(angles)), kind="stable"),  # from the middle outwards
        random.permutation(len(angles)),
    ]
    order = orders[random.integers(3)]
    if random.random() < 0.5:
        return scan.spoiled_by(lambda frames, options: (frames[order], options))
    return scan.told(angles=angles[order])


def _turned_further(scan: Drawn, degrees: np.ndarray) -> Drawn | None:
    return None if scan.kind == "golden" else scan.taken_with(angles_deg=scan.geometry.angles_deg + degrees)


@named_by("uneven-speed", "angle-span")
def uneven_speed(scan, random):
    size = _either_way(random, 2, 6) * 115 / scan.geometry.shape[2]  # so many pixels at the rim
    return _turned_further(scan, size * np.sin(np.pi * random.choice([1, 2]) * _time(scan)))


@named_by("angle-jump", "angle-span", "uneven-speed")
def lost_frames(scan, random):
    size = random.uniform(3, 8) * 115 / scan.geometry.shape[2]
    return _turned_further(scan, size * (_time(scan) > random.uniform(0.25, 0.75)))


@named_by("repeated-sweeps")
def second_sweep(scan, random):
    if scan.kind == "golden" or scan.spoilers or np.ndim(scan.beam):
        return None
    moved = [part._replace(middle=(-part.middle[0], -part.middle[1], part.middle[2])) for part in scan.body]
    second = line_integrals(moved, scan.geometry, scan.stage)
    twice = replace(scan, absorbed=lambda exact: scan.absorbed(np.concatenate([exact, second])))
    return twice.told(angles=np.tile(scan.options["angles"], 2))


# The instrument


@named_by("axis-lean")
def lean(scan, random):
    return scan.on_a_stage(roll=_either_way(random, 2, 8)) if _is_tall(scan) else None


@named_by("axis-tip")
def tip(scan, random):
    return scan.on_a_stage(tip=_either_way(random, 5, 30)) if _is_tall(scan) else None


@named_by("source-distance")
def wrong_distance(scan, random):
    geometry = scan.geometry
    if geometry.is_cone:
        farther = random.uniform(2, 4)
        return scan.told(
            source_to_axis=farther * geometry.source_to_axis, source_to_detector=farther * geometry.source_to_detector
        )
    if scan.kind not in ("half turn", "full turn", "few views", "golden"):
        return None
    distance = geometry.shape[2] * random.uniform(1.3, 3)
    distances = {"source_to_axis": distance, "source_to_detector": distance}
    return replace(scan, geometry=dtomo.ConeBeam(**geometry.keywords(), **distances))


@named_by("source-side")
def turned_detector(scan, random):
    return scan.on_a_stage(yaw=_either_way(random, 10, 25)) if scan.geometry.is_cone else None


@named_by("source-height", "axis-tip")
def source_off_the_middle_row(scan, random):
    geometry = scan.geometry
    if not geometry.is_cone or not _is_tall(scan):
        return None
    rise = _either_way(random, 0.4, 0.8) * geometry.shape[2]
    body = [part._replace(middle=np.add(part.middle, (0, 0, rise))) for part in scan.body]
    return replace(scan.taken_with(center_row=geometry.center_row - rise), body=body, truth=scan.truth or scan.body)


@named_by("jitter")
def jitter(scan, random):
    return scan.taken_with(shifts=random.normal(0, random.uniform(1, 2.5), scan.geometry.views))


@named_by("drift", "jitter")
def sideways_drift(scan, random):
    return scan.taken_with(shifts=_either_way(random, 3, 8) * (_time(scan) - 0.5))


@named_by("drift", "jitter")
def drift_along_the_axis(scan, random):
    return scan.on_a_stage(rise=_either_way(random, 4, 10) * (_time(scan) - 0.5)) if _is_tall(scan) else None


@named_by("changing-object")
def shrinking_object(scan, random):
    return scan.on_a_stage(growth=1 - random.uniform(4, 12) / scan.geometry.shape[2] * (_time(scan) - 0.5))
