"""How often the checks cry wolf on clean scans, how often they miss a fault, and whether mends and advice help.

`python -m benchmarks.faults [COUNT [FIRST_SEED]]` also lists each scan that goes wrong.
"""

import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, islice
from multiprocessing import get_context
from time import perf_counter

import numpy as np

import dtomo
from benchmarks.drawn_faults import FAULTS, Fault, hardening, scatter, second_sweep, starvation
from benchmarks.drawn_scans import Drawn, drawn, volume_of
from benchmarks.measuring import Rows
from dtomo.api.requests.scan_inputs import looked_over
from dtomo.store.records import FindingRecord

SCANS = 200
FIRST_SEED = 30_000  # the thresholds were chosen on lower ones
TRIALS_A_SCAN = 4
SCANS_AT_ONCE = 20
SEVERAL = 0.3  # of the trials have two or three faults
STRONG = 1.5  # times the clean scan's error
WORSE = 1.02  # times the error, which the iteration at which a run stops does not explain
MENDED = {"beam-level", "dead-pixels", "blocked-views", "blank-views", "axis-lean"}
ALONE = (second_sweep, starvation, hardening, scatter)  # which would undo others, or change what is to be expected


@dataclass(frozen=True)
class Outcome:
    error: float
    findings: list[FindingRecord]

    @property
    def causes(self) -> set[str]:
        return {finding["cause"] for finding in self.findings}

    def against(self, other: "Outcome") -> float:
        """The ratio of their errors. Two runs that both fail are alike."""
        return 1.0 if self.error == other.error else self.error / other.error


def outcome_of(scan: Drawn, **more: object) -> Outcome:
    frames, options = scan.measured()
    options = {**options, "direction": "as-given", **more}
    try:
        # The axis is given, since its search would take most of the time.
        result = dtomo.reconstruct(frames, method="cgls", **{"center": scan.geometry.center, **options})
    except dtomo.DtomoError:
        with suppress(dtomo.DtomoError):  # a run that fails quotes the findings in its error
            return Outcome(np.inf, looked_over(dtomo.open_scan(frames, **options)).findings)
        return Outcome(np.inf, [])
    if any(notice.startswith("The order of the axes") for notice in result.notices):
        return Outcome(np.inf, [{"cause": "axis-order", "remedy": ""}])  # as it is stored, it cannot be solved at all
    volume = np.asarray(result.x)
    truth = scan.scale * volume_of(scan.truth or scan.body, volume.shape)
    across = np.linspace(-1, 1, volume.shape[2])
    is_seen = np.hypot(across, across[:, None]) < 0.95
    error = np.linalg.norm((volume - truth)[:, is_seen]) / np.linalg.norm(truth[:, is_seen])
    return Outcome(float(error), result.record["findings"])


def advice_in(findings: list[FindingRecord]) -> dict[str, object]:
    """The options that the first sentence of each remedy asks for, as a user would type them."""
    options: dict[str, object] = {}
    for finding in findings:
        if command := re.match(
            r"[^.]*?(?:[Gg]ive|say) ((?:--[a-z-]+(?: (?!or |and |to |with )-?\w\S*)? ?)+)", finding["remedy"]
        ):
            for flag, value in re.findall(r"--([a-z-]+)(?: (-?\w\S*))?", command[1].rstrip("., ")):
                with suppress(ValueError):
                    value = [float(part) for part in value.split(",")] if "," in value else float(value)
                options[flag.replace("-", "_")] = True if value == "" else value
    return options


def findings_and_seconds(seed: int) -> tuple[list[str], float]:
    frames, options = drawn(seed).measured()
    scan = dtomo.open_scan(frames, **options)
    start = perf_counter()
    return [finding["cause"] for finding in looked_over(scan).findings], perf_counter() - start


@dataclass(frozen=True)
class Trial:
    """Its errors are in units of that of the faulty scan, as it is."""

    name: str
    is_warned: bool
    is_named: bool  # one of its faults at least
    error_if_mended: float | None
    error_if_advised: float | None


def faulty_scans(scan: Drawn) -> Iterator[tuple[list[Fault], Drawn]]:
    random = np.random.default_rng([scan.seed, 3])
    for _ in range(TRIALS_A_SCAN):
        wanted = random.integers(2, 4) if random.random() < SEVERAL else 1
        faults = []
        faulty = scan
        for fault in random.permutation(list(FAULTS)):
            if len(faults) < wanted and (wanted == 1 or fault not in ALONE) and (with_it := fault(faulty, random)):
                faults.append(fault)
                faulty = with_it
        yield faults, faulty


def strong_faults(first_seed: int) -> Iterator[Trial]:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for first in count(first_seed, SCANS_AT_ONCE):
            for trials in pool.map(trials_of, range(first, first + SCANS_AT_ONCE)):
                yield from trials


def trials_of(seed: int) -> list[Trial]:
    """A scan is tried with a few faults. Those that do not raise its error by half are passed over."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    scan = drawn(seed)
    usual_error = outcome_of(scan).error
    trials = []
    for faults, faulty in faulty_scans(scan):
        as_it_is = outcome_of(faulty, mend=False)
        if as_it_is.error < STRONG * usual_error:
            continue
        mended = outcome_of(faulty) if as_it_is.causes & MENDED else as_it_is
        advised = None
        if advice := advice_in([finding for finding in mended.findings if not finding.get("mended")]):
            advised = outcome_of(faulty, **advice).against(mended)
        names = " and ".join(fault.__name__ for fault in faults)
        trial = Trial(
            f"{names} in seed {seed}, {scan.kind} {scan.geometry.shape}, found {sorted(as_it_is.causes)}, {advice}",
            is_warned=bool(as_it_is.findings),
            is_named=any(as_it_is.causes & set(FAULTS[fault]) for fault in faults),
            error_if_mended=None if mended is as_it_is else mended.against(as_it_is),
            error_if_advised=advised,
        )
        trials.append(trial)
    return trials


def run(scans: int = SCANS, first_seed: int = FIRST_SEED, say: Callable[[str], None] = lambda text: None) -> Rows:
    logging.disable(logging.WARNING)
    false_alarms = 0
    longest = 0.0
    for seed in range(first_seed, first_seed + scans):
        causes, seconds = findings_and_seconds(seed)
        longest = max(longest, seconds * (seed >= first_seed + 10))  # the first ones compile the kernels
        if causes:
            false_alarms += 1
            say(f"False: {causes} in seed {seed}")
    yield f"Clean scans with a false finding, of {scans}", f"**{false_alarms}**", "2 of 200"
    yield "The longest check of a clean scan", f"**{longest:.1f} s**", "5 s"

    trials = []
    for trial in islice(strong_faults(first_seed), scans):
        trials.append(trial)
        if not trial.is_named:
            say(f"{'Misnamed' if trial.is_warned else 'Missed'}: {trial.name}")
        for what, error in {"Corrected": trial.error_if_mended, "Advised": trial.error_if_advised}.items():
            if error is not None and error > WORSE:
                say(f"{what} to {error:.2f} times the error: {trial.name}")
    yield (
        f"Faulty scans without a finding, of {scans}",
        f"**{sum(not trial.is_warned for trial in trials)}**",
        "1 in 10",
    )
    yield "Those whose fault is named by its cause", f"**{np.mean([trial.is_named for trial in trials]):.1%}**", ""
    yield "Corrections that raise the error", _harm([trial.error_if_mended for trial in trials]), "none"
    yield "Advice that raises the error", _harm([trial.error_if_advised for trial in trials]), "none"


def _harm(errors: list[float | None]) -> str:
    known = np.array([error for error in errors if error is not None])
    return f"**{np.sum(known > WORSE)} of {len(known)}**; the median leaves {np.median(known):.2f} of it"


if __name__ == "__main__":
    for row in run(*map(int, sys.argv[1:3]), say=lambda text: print(text, flush=True)):
        print(" | ".join(row), flush=True)
