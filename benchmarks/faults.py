"""How often the checks cry wolf on clean scans, and how often they miss a fault that doubles the error.

`python -m benchmarks.faults [COUNT [FIRST_SEED]]` also lists each scan that goes wrong.
"""

import logging
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

import dtomo
from benchmarks.drawn_faults import FAULTS, Measured, lean
from benchmarks.drawn_scans import Drawn, drawn, volume_of
from benchmarks.measuring import Rows
from dtomo.api.requests.scan_inputs import looked_over

SCANS = 200
FIRST_SEED = 10_000  # the thresholds were chosen on lower ones
FAULTS_A_SCAN = 4
NEARLY_CLEAN = 1.2


@dataclass(frozen=True)
class Outcome:
    error: float
    causes: set[str]  # that were named


def outcome_of(scan: Drawn, measured: Measured, **more: object) -> Outcome:
    frames, options = measured
    options = {**options, **more, "direction": "as-given"}
    scale = options.pop("scale", 1)
    try:
        # The axis is given, since its search would take most of the time.
        result = dtomo.reconstruct(frames, method="cgls", center=scan.geometry.center, **options)
    except dtomo.DtomoError:
        return Outcome(np.inf, _named_on_opening(frames, options))
    volume = np.asarray(result.x)
    truth = scale * volume_of(scan.body, volume.shape)
    across = np.linspace(-1, 1, volume.shape[2])
    is_seen = np.hypot(across, across[:, None]) < 0.95
    error = np.linalg.norm((volume - truth)[:, is_seen]) / np.linalg.norm(truth[:, is_seen])

    findings = result.record["findings"]
    if any(notice.startswith("The order of the axes") for notice in result.notices):
        return Outcome(np.inf, {"axis-order"})  # as it is stored, it cannot be solved at all
    return Outcome(float(error), {finding["cause"] for finding in findings})


def _named_on_opening(frames: np.ndarray, options: dict) -> set[str]:
    """A run that fails quotes these in its error."""
    try:
        return {finding["cause"] for finding in looked_over(dtomo.open_scan(frames, **options)).findings}
    except dtomo.DtomoError:
        return set()


def false_findings(seed: int) -> list[str]:
    frames, options = drawn(seed).measured()
    return [finding["cause"] for finding in looked_over(dtomo.open_scan(frames, **options)).findings]


@dataclass(frozen=True)
class Trial:
    name: str
    is_named: bool
    error_if_mended: float | None  # against the clean scan's


def strong_faults(first_seed: int) -> Iterator[Trial]:
    """Each scan gets a few faults in turn, one at a time. Those that do not double its error are passed over."""
    for seed in count(first_seed):
        scan = drawn(seed)
        usual_error = outcome_of(scan, scan.measured()).error
        for number in np.random.default_rng([seed, 3]).choice(len(FAULTS), FAULTS_A_SCAN, replace=False):
            fault, causes = list(FAULTS.items())[number]
            measured = fault(scan, np.random.default_rng([seed, 2]))
            if measured is None:
                continue
            clean_error = usual_error
            if fault is lean:  # which is shown on a taller detector, and so on more of the object
                upright = scan.taken_with(scan.geometry.replace(detector_shape=measured[0].shape[1:]))
                clean_error = outcome_of(upright, upright.measured()).error
            as_it_is = outcome_of(scan, measured, mend=False)
            if as_it_is.error < 2 * clean_error:
                continue
            ratio = None
            if as_it_is.causes & set(causes) & {"beam-level", "dead-pixels", "blocked-views", "axis-lean"}:
                ratio = outcome_of(scan, measured).error / clean_error
            name = f"{fault.__name__} in seed {seed}, {scan.kind} {scan.exact.shape}, found {sorted(as_it_is.causes)}"
            yield Trial(name, bool(as_it_is.causes & set(causes)), ratio)


def run(scans: int = SCANS, first_seed: int = FIRST_SEED, say: Callable[[str], None] = lambda text: None) -> Rows:
    logging.disable(logging.WARNING)
    false_alarms = 0
    for seed in range(first_seed, first_seed + scans):
        if causes := false_findings(seed):
            false_alarms += 1
            say(f"False: {causes} in seed {seed}")
    yield f"Clean scans with a false finding, of {scans}", f"**{false_alarms}**", "2 of 200"

    named = 0
    ratios = []
    for trial in islice(strong_faults(first_seed), scans):
        named += trial.is_named
        if not trial.is_named:
            say(f"Missed: {trial.name}")
        if trial.error_if_mended is not None:
            ratios.append(trial.error_if_mended)
            if trial.error_if_mended > NEARLY_CLEAN:
                say(f"Mended to {trial.error_if_mended:.2f} times the clean error: {trial.name}")
    yield f"Faults that are mended or named by their cause, of {scans}", f"**{named / scans:.1%}**", "95%"
    good = sum(ratio <= NEARLY_CLEAN for ratio in ratios)
    figure = f"**{good} of {len(ratios)}**, with a median of {np.median(ratios):.2f}"
    yield f"Mends that leave at most {NEARLY_CLEAN} times the clean scan's error", figure, ""


if __name__ == "__main__":
    for row in run(*map(int, sys.argv[1:3]), say=lambda text: print(text, flush=True)):
        print(" | ".join(row), flush=True)
