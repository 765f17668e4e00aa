"""A run that ends sooner than a cluster would start. It has the threads of the command's own process."""

import threading
from collections.abc import Callable
from dataclasses import replace

from dtomo.api.requests.request import Request, Returned
from dtomo.cli.painter import Painter
from dtomo.cli.progress import POLL_SECONDS, ProgressDisplay
from dtomo.driver.control import Control
from dtomo.pipeline.planning.plan import USUAL_ITERATIONS, Plan
from dtomo.pipeline.session import Session
from dtomo.service.status import Status, status_of
from dtomo.store.arrays import StoredArray

SHORT_SECONDS = 1.0  # of work, by the plan
SHORT_SECONDS_OF_A_SLICE = 5.0  # which seldom takes as many steps as the plan allows for
SECONDS_A_STEP = 1e-3  # of the driver, however small the problem


def is_short(plan: Plan) -> bool:
    """On the reference machine, so that a command always takes the same way."""
    if plan.time_steps > 1:
        return False
    steps = plan.iterations + plan.start_steps
    seconds = plan.around_seconds + steps * (plan.step_seconds + SECONDS_A_STEP)
    is_one_slice = plan.operator.domain.shape[0] == 1 and plan.iterations <= USUAL_ITERATIONS
    return seconds < (SHORT_SECONDS_OF_A_SLICE if is_one_slice else SHORT_SECONDS)


class _SessionWithAPainter(Session):
    def __init__(self, control: Control, painter: Painter) -> None:
        super().__init__(control)
        self.painter = painter

    def drawn(self, draw: Callable[[str], bytes], arrays: str) -> bytes:
        return self.painter.drawn(draw, arrays)


def run(request: Request[Returned], painter: Painter | None) -> Returned:
    with ProgressDisplay() as display:
        control = Control(display.on_event)
        has_ended = threading.Event()

        def status(state: str) -> Status:
            return status_of(control, id="", name="", method=request.method, output=request.output, state=state)

        def watch() -> None:
            while not has_ended.wait(POLL_SECONDS):
                display.on_status(status("running"))

        watcher = threading.Thread(target=watch, name="dtomo-progress")
        watcher.start()
        try:
            answer = request.run_in(_SessionWithAPainter(control, painter) if painter else Session(control))
        finally:
            has_ended.set()
            watcher.join()
            display.on_status(status("done"))
    # It is small, and reading it takes less time than loading Dask's arrays.
    volume = StoredArray(f"{answer.summary['output']}/0")[...]
    return request.result_of(replace(answer, arrays={"0": volume}))
