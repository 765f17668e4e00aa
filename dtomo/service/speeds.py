"""Which workers are slow. The tasks of one step do about the same work, so their times can be compared."""

import time
from collections import defaultdict
from statistics import mean, median_low
from typing import NamedTuple

# A step counts for a worker only if it took that long there. Shorter times say more of Python than of the node.
SHORTEST_SECONDS = 0.02
STEPS = 8  # of each worker, that are remembered
OUTLIERS = 2  # among them, that are passed over: the first of each product includes its compiling
FEWEST_STEPS = 5
SLOW = 2.0  # times the usual. Blocks differ too, and to move them has its price, so less is not acted on.
# A slow worker is tried again, at the cost of `FEWEST_STEPS`. That is to be a tenth of the time at most.
STEPS_TO_A_RETRIAL = 10 * FEWEST_STEPS
SECONDS_TO_A_RETRIAL = 60.0


class _Verdict(NamedTuple):
    speed: float
    until: float  # on the monotonic clock


class Speeds:
    """The scheduler's event loop calls `note` and `judge`. Any thread may call `of_the_slow`."""

    def __init__(self) -> None:
        # For each worker and each of its last steps: the seconds of that step's tasks, by worker.
        self._steps: dict[str, dict[str, dict[str, list[float]]]] = defaultdict(dict)
        self._verdicts: dict[str, _Verdict] = {}

    def note(self, step: str, worker: str, seconds: float) -> None:
        if step not in self._steps[worker]:
            self._steps[worker][step] = next((steps[step] for steps in self._steps.values() if step in steps), {})
        self._steps[worker][step].setdefault(worker, []).append(seconds)

    def forget(self, worker: str) -> None:
        self._steps.pop(worker, None)

    def of_the_slow(self) -> dict[str, float]:
        return {worker: verdict.speed for worker, verdict in self._verdicts.items()}

    def judge(self) -> dict[str, float]:
        """Returns the workers that have just been found slow, with their speeds."""
        now = time.monotonic()
        verdicts = {worker: verdict for worker, verdict in self._verdicts.items() if verdict.until > now}
        found = {}
        usual_of: dict[str, float] = {}
        for worker, steps in self._steps.items():
            pairs: list[tuple[float, float]] = []  # its own seconds, and the usual
            for step, seconds in reversed(list(steps.items())):
                if step not in usual_of:
                    usual_of[step] = median_low(map(mean, seconds.values()))
                own = mean(seconds[worker])
                if len(pairs) < STEPS and len(seconds) > 1 and own > SHORTEST_SECONDS:
                    pairs.append((own, usual_of[step]))
                elif step not in list(steps)[-STEPS:]:  # the others may yet end theirs
                    del steps[step]
            if worker in verdicts:
                steps.clear()  # so that it is judged afresh at its retrial
            elif len(pairs) >= FEWEST_STEPS:
                pairs = sorted(pairs, key=lambda pair: pair[0] - pair[1])[:-OUTLIERS]
                own, usual = map(mean, zip(*pairs, strict=True))
                if own > SLOW * usual:
                    found[worker] = max(usual / own, 1e-3)
                    verdicts[worker] = _Verdict(
                        found[worker], now + max(SECONDS_TO_A_RETRIAL, STEPS_TO_A_RETRIAL * own)
                    )
        self._verdicts = verdicts
        return found
