"""The faults that the benchmark of the checks puts into a drawn scan. Each returns the frames and their options."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from benchmarks.drawn_scans import Drawn, line_integrals

Measured = tuple[np.ndarray, dict]
Fault = Callable[[Drawn, Generator], Measured | None]  # None if the scan cannot have it

FAULTS: dict[Fault, tuple[str, ...]] = {}  # and the causes that name each


def named_by(*causes: str) -> Callable[[Fault], Fault]:
    def listed(fault: Fault) -> Fault:
        FAULTS[fault] = causes
        return fault

    return listed


def _with_beam(scan: Drawn, levels: np.ndarray) -> Measured:
    return replace(scan, beam=levels[:, None, None]).measured()


@named_by("beam-level")
def other_exposure(scan, random):
    if not scan.has_flats:
        return None
    return replace(scan, beam=random.choice([0.4, 0.5, 0.7, 1.5, 2.0])).measured()


@named_by("beam-level")
def drift(scan, random):
    time = np.linspace(0, 1, len(scan.exact))
    return _with_beam(scan, random.uniform(0.5, 0.8) ** time)


@named_by("beam-level")
def flicker(scan, random):
    return _with_beam(scan, np.exp(random.normal(0, random.uniform(0.05, 0.2), len(scan.exact))))


@named_by("kind-of-values")
def float_counts(scan, random):
    frames, options = replace(scan, has_flats=False).measured()
    return frames.astype(np.float32) / random.choice([1, scan.dose]), options


@named_by("saturation")
def saturation(scan, random):
    over = np.exp(random.uniform(0.3, 0.7) * scan.exact.max())
    ceiling = random.choice([4095, 16383, 30000])
    frames, options = replace(scan, dose=min(over * ceiling, 60000)).measured()
    if scan.has_flats:
        options["flats"] = options["flats"].clip(0, ceiling)
    return frames.clip(0, ceiling), options


@named_by("impossible-values")
def overflow(scan, random):
    frames, options = replace(scan, dose=32768 * np.exp(0.25 * min(scan.exact.max(), 2)), has_flats=True).measured()
    return frames.astype(np.int16), options | {"flats": options["flats"].astype(np.int16)}


@named_by("dead-pixels")
def dead_region(scan, random):
    frames, options = scan.measured()
    columns = frames.shape[2]
    width = int(random.uniform(0.05, 0.15) * columns) + 1
    first = random.choice([0, columns - width, random.integers(columns // 8, columns // 3)])
    value = random.choice([0, 3, 65535])
    frames[..., first : first + width] = value
    if scan.has_flats and random.random() < 0.5:
        options["flats"][..., first : first + width] = value
    return frames, options


@named_by("blocked-views", "blank-views")
def blocked_views(scan, random):
    views, _, columns = scan.exact.shape
    count = max(1, int(random.uniform(0.04, 0.12) * views))
    ranks = np.argsort(scan.geometry.angles_deg)[random.integers(0, views - count) :][:count]
    beam = np.ones((views, 1, columns))
    left = random.uniform(0.01, 0.1)
    if random.random() < 0.5:
        beam[ranks] = left
    else:  # a post that crosses the view
        for view, middle in zip(ranks, np.linspace(0, columns, count + 2)[1:-1], strict=True):
            beam[view, 0, abs(np.arange(columns) - middle) < 0.3 * columns] = left
    return replace(scan, beam=beam).measured()


@named_by("too-little-beam")
def starvation(scan, random):
    thicker = (np.log(scan.dose) + random.uniform(1, 4)) / np.percentile(scan.exact, 97)
    frames, options = replace(scan, exact=thicker * scan.exact, has_flats=True).measured()
    return frames, options | {"scale": thicker}


@named_by("angle-span", "angle-order")
def wrong_span(scan, random):
    angles = scan.geometry.angles_deg
    factor = random.choice([0.75, 2.0])
    if np.ptp(angles) > 300:
        factor = 0.5
    return replace(scan, options={"angles": factor * angles}).measured()


@named_by("angle-span", "angle-order")
def wrong_unit(scan, random):
    angles = scan.geometry.angles_deg
    options = [{"angles": np.radians(angles)}, {"angle_unit": "rad"}][random.integers(2)]
    return replace(scan, options=options).measured()


@named_by("angle-order")
def wrong_order(scan, random):
    frames, options = scan.measured()
    angles = options["angles"]
    if scan.kind == "golden":
        return frames, options | {"angles": np.sort(angles)}
    orders = [
        np.argsort([str(view) for view in range(len(angles))]),  # as text
        np.argsort(abs(angles - np.median(angles)), kind="stable"),  # from the middle outwards
        random.permutation(len(angles)),
    ]
    order = orders[random.integers(3)]
    if random.random() < 0.5:
        return frames[order], options
    return frames, options | {"angles": angles[order]}


@named_by("repeated-sweeps")
def second_sweep(scan, random):
    if scan.kind == "golden":
        return None
    moved = [part._replace(middle=(-part.middle[0], -part.middle[1], part.middle[2])) for part in scan.body]
    exact = np.concatenate([scan.exact, line_integrals(moved, scan.geometry)])
    return replace(scan, exact=exact, options={"angles": np.tile(scan.geometry.angles_deg, 2)}).measured()


@named_by("axis-order")
def sinograms_first(scan, random):
    if scan.kind not in ("half turn", "full turn") or scan.exact.shape[1] < 4:
        return None
    frames, options = replace(scan, has_flats=False).measured()
    return frames.transpose(1, 0, 2), options


@named_by("axis-lean")
def lean(scan, random):
    columns = scan.exact.shape[2]
    if columns > 64:
        return None
    tall = scan.geometry.replace(detector_shape=(columns * 3 // 4, columns))
    exact = line_integrals(scan.body, tall, roll_deg=random.choice([-1, 1]) * random.uniform(3, 5))
    return replace(scan, geometry=tall, exact=exact).measured()


@named_by("jitter")
def jitter(scan, random):
    shifts = random.normal(0, random.uniform(1, 2.5), len(scan.exact))
    return replace(scan, exact=line_integrals(scan.body, scan.geometry.replace(shifts=shifts))).measured()


@named_by("stripes")
def stripes(scan, random):
    image_shape = scan.exact.shape[1:]
    errors = random.normal(0, random.uniform(0.04, 0.1) * scan.exact.max(), image_shape[1])
    return replace(scan, beam=np.exp(errors * (random.random(image_shape[1]) < 0.3))).measured()
