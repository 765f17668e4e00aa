"""A client's side of the plugin."""

import os
import pickle
from typing import Any

import cloudpickle

from dtomo.errors import DtomoError
from dtomo.pipeline.session import Work
from dtomo.service import preflight
from dtomo.store import files


def call(client: Any, handler: str, **arguments: Any) -> Any:
    try:
        if client.status != "running" or client.scheduler is None:
            raise OSError("the client is not connected")
        return client.sync(getattr(client.scheduler, f"dtomo_{handler}"), **arguments)
    except (OSError, RuntimeError) as error:
        raise DtomoError(
            f"Lost the connection to the scheduler ({error}). If it is still up, the job goes on there. "
            "If not, a run with an output can go on with --resume."
        ) from error


def submit(client: Any, work: Work, method: str) -> str:
    from dtomo.service.plugin import Jobs

    # The driver writes the manifests, so the scheduler has to see the folder that the output goes into.
    folder = work.output and not files.is_url(work.output) and os.path.dirname(work.output)
    preflight.check_scheduler(client, [folder] if folder and os.path.isdir(folder) else [])
    client.register_plugin(Jobs())
    answer = call(client, "submit", work=cloudpickle.dumps(work), name=work.name, method=method, output=work.output)
    if "refusal" in answer:
        raise DtomoError(answer["refusal"])
    return str(answer["id"])


def statuses(client: Any, id: str | None = None, curves: bool = False) -> list[dict[str, Any]]:
    # A scheduler that has had no job yet has no such handler. It then raises, or answers None.
    try:
        answer = call(client, "statuses", id=id, curves=curves)
    except ValueError:
        return []
    return [] if answer is None else pickle.loads(answer)
