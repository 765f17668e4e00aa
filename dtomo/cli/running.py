"""Running a request from the command line: a cluster, a job on it, its progress, and a summary."""

import time
from dataclasses import replace
from typing import Any

from dtomo.cli import output
from dtomo.service import fork_server

POLL_SECONDS = 0.25


def begin(options: dict[str, Any]) -> float:
    """The time now. Unless the options ask for another cluster, the default one's worker starts loading."""
    if not options.keys() & {"scheduler", "workers", "memory_limit", "dry_run"}:
        fork_server.begin()
    return time.monotonic()


def on_a_cluster(place: Any) -> Any:
    """The command line always uses one, for the dashboard and for a worker that may be lost."""
    from dask.system import CPU_COUNT

    return place if place.scheduler or place.starts_a_cluster else replace(place, threads=CPU_COUNT)


def show_plan(request: Any, as_json: bool) -> None:
    plan = replace(request, place=on_a_cluster(request.place)).plan()
    if as_json:
        output.show_json(plan.as_dict())
    else:
        print(plan)


def run(request: Any) -> Any:
    from dtomo.service.dashboard import page_address

    place = on_a_cluster(request.place)
    if not place.scheduler:
        replace(request, place=place).plan()  # a refusal should not wait for the cluster to start
    with place.connected() as client:
        job = request.submit(client)
        output.note(f"Dashboard: {page_address(client)}")
        return follow(job)


def follow(job: Any) -> Any:
    from dtomo.api.jobs import wait_interruptibly

    interrupted = False
    with output.progress_display() as update:

        def wait() -> Any:
            nonlocal interrupted
            if interrupted:
                output.note("Stopping after this iteration, with a checkpoint. Ctrl-C again stops at once.")
            interrupted = True
            while True:
                try:
                    result = job.result(timeout=POLL_SECONDS)
                except TimeoutError:
                    result = None
                update(job.status())
                if result is not None:
                    return result

        return wait_interruptibly(job, wait)


def report(result: Any, began: float, as_json: bool, **more: Any) -> None:
    """A run that diverged has said so in a notice, and exits like any other mistake."""
    record, seconds = result.record, time.monotonic() - began
    if as_json:
        output.show_json({"center": None, "noise_norm": None} | record | more | {"seconds": seconds})
    else:
        shape = "×".join(map(str, (result.mean if "samples" in record else result.x).shape))
        voxel = f", voxel {record['voxel_size'][-1]:.4g} {record['unit']}" if record.get("unit") else ""
        facts = {"Output": f"{more.get('output', result.output)} ({shape}{voxel})", "Picture": record.get("picture")}
        if isinstance(record.get("center"), float):
            facts["Axis"] = f"column {record['center']:.2f}"
        if "samples" in record:
            facts["Samples"] = (
                f"{result.samples}, with noise precision {result.noise_precision:.4g} "
                f"and prior precision {result.prior_precision:.4g}"
            )
        else:
            facts["Stop"] = f"{result.stop_reason}: {result.message}"
            if len(norms := result.history["residual_norm"]) and norms.ndim == 1:
                level = f", against a noise level of {result.noise_norm:.4g}" if result.noise_norm else ""
                facts["Residual"] = f"{norms[-1]:.8g}{level}"
        if "error" in more:
            facts["Error"] = f"{more['error']:.1%} against the phantom"
        output.show(facts | {"Time": f"{seconds:.1f} s"})
    if record.get("stop_reason") == "diverged":
        raise SystemExit(2)


def run_and_report(request: Any, destination: Any, began: float, as_json: bool) -> None:
    if destination.dry_run:
        show_plan(request, as_json)
    else:
        report(run(request), began, as_json)
