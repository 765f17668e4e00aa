"""Checks before work starts: one version of dtomo everywhere, and files that everybody sees."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from dtomo.errors import DtomoError
from dtomo.store import files


def _version_probe() -> Callable[[], str | None]:
    def version() -> str | None:  # nested, so that it is pickled by value and runs where dtomo is missing
        from importlib import import_module

        try:
            return str(import_module("dtomo").__version__)
        except ImportError:
            return None

    return version


def _compare(who: str, found: str | None, here: str) -> None:
    if found != (own := _version_probe()()):
        has = f"has dtomo {found}" if found else "does not have dtomo installed"
        raise DtomoError(f"{who} {has}, but {here} has version {own}. Install the same version everywhere.")


def _answers(client: Any, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """By worker. One that dies while it is asked has no say."""
    answers = client.run(function, *arguments, on_error="return")
    for answer in answers.values():
        if isinstance(answer, DtomoError):
            raise answer
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, Exception)}


def check_scheduler(client: Any, locations: Sequence[str]) -> None:
    who = f"The scheduler at {client.scheduler.address}"
    _compare(who, client.run_on_scheduler(_version_probe()), "this client")
    local = [location for location in locations if not files.is_url(location)]
    _report(who, client.run_on_scheduler(_missing, local))


def check_workers(client: Any) -> None:
    for worker, found in _answers(client, _version_probe()).items():
        _compare(f"The worker at {worker}", found, "the scheduler")


async def _missing(locations: Sequence[str]) -> list[str]:
    def is_seen(location: str) -> bool:
        try:
            return files.exists(location)
        except Exception:  # no credentials for a bucket, say
            return False

    for pause in (0, 0.2, 1.0):  # a network file system may show a new folder late
        await asyncio.sleep(pause)
        if not (locations := await asyncio.to_thread(lambda wanted: [w for w in wanted if not is_seen(w)], locations)):
            break
    return list(locations)


def check_workers_see(client: Any, locations: Sequence[str]) -> None:
    for worker, missing in _answers(client, _missing, locations).items() if locations else ():
        _report(f"The worker at {worker}", missing)


def _report(who: str, missing: list[str]) -> None:
    if missing:
        raise DtomoError(
            f"{who} cannot see {missing[0]}. The scan, the output and scratch must be on a file system that the "
            "scheduler and all workers share, or at a URL."
        )
