"""Checks before work starts: one version of dtomo everywhere, and files that everybody sees."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from dtomo.errors import DtomoError, OutOfReach
from dtomo.store import files

if TYPE_CHECKING:
    from distributed import Client

    from dtomo.blocks.cluster import Cluster

Answer = TypeVar("Answer")

PAUSES = (0, 0.2, 1.0)  # seconds before each look: a network file system may show a new folder late


def check_scheduler(client: "Client", locations: Sequence[str]) -> None:
    who = f"The scheduler at {client.scheduler.address}"
    version = client.run_on_scheduler(version_probe())
    _require_same_version(who, version, here="this client")
    paths = [location for location in locations if not files.is_url(location)]
    missing = client.run_on_scheduler(missing_here, paths)
    _require_none_missing(who, missing)


def check_can_grow(client: "Client", min_workers: int) -> None:
    """Check that the cluster can grow enough. Only the client that made an adaptive cluster knows its largest size."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    is_adapting = getattr(adaptive, "periodic_callback", None) is not None
    if adaptive and is_adapting and min_workers > max(adaptive.maximum, 1):
        raise DtomoError(f"min_workers is {min_workers}, but the cluster adapts to at most {adaptive.maximum}.")


def check_workers(cluster: "Cluster", locations: Sequence[str]) -> None:
    ask_all = partial(cluster.client.run, on_error="return", asynchronous=True)
    versions: dict[str, str | None] = _without_failures(cluster.outcome_of(ask_all(version_probe())))
    for worker, version in versions.items():
        require_fit(worker, version, missing=[])
    if not locations:
        return
    answers: dict[str, list[str]] = _without_failures(cluster.outcome_of(ask_all(missing_here, locations)))
    for worker, missing in answers.items():
        _require_none_missing(f"The worker at {worker}", missing)


def require_fit(worker: str, version: str | None, missing: list[str]) -> None:
    _require_same_version(f"The worker at {worker}", version, here="the scheduler")
    _require_none_missing(f"The worker at {worker}", missing)


def _without_failures(answers: dict[str, Answer | Exception]) -> dict[str, Answer]:
    """The answers by worker. One that dies meanwhile has no say, but an error that the user can mend is raised."""
    for answer in answers.values():
        if isinstance(answer, DtomoError):
            raise answer
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, Exception)}


def version_probe() -> Callable[[], str | None]:
    def version() -> str | None:  # nested, so that it is pickled by value and runs where dtomo is missing
        from importlib import import_module

        try:
            return str(import_module("dtomo").__version__)
        except Exception:  # a broken installation may raise anything
            return None

    return version


def _require_same_version(who: str, version: str | None, here: str) -> None:
    probe = version_probe()
    own_version = probe()
    if version != own_version:
        has = f"has dtomo {version}" if version else "does not have dtomo installed"
        raise DtomoError(f"{who} {has}, but {here} has version {own_version}. Install the same version everywhere.")


async def missing_here(locations: Sequence[str]) -> list[str]:
    """Those that this machine cannot see. It runs in Dask's event loop, which must not wait for a file system."""
    missing = list(locations)
    for pause in PAUSES:
        await asyncio.sleep(pause)
        missing = await asyncio.to_thread(_unseen, missing)
        if not missing:
            break
    return missing


def _unseen(locations: list[str]) -> list[str]:
    return [location for location in locations if not _is_seen(location)]


def _is_seen(location: str) -> bool:
    try:
        return files.exists(location)
    except OutOfReach:
        raise
    except Exception:  # no credentials for a bucket, say
        return False


def _require_none_missing(who: str, missing: list[str]) -> None:
    if missing:
        raise DtomoError(
            f"{who} cannot see {missing[0]}. The scan, the output and scratch must be on a file system that the "
            "scheduler and all workers share, or at a URL."
        )
