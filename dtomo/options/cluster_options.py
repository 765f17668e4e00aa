"""The options that say where work runs. With none, it runs on the current Dask client, or else on threads."""

import os
from typing import TYPE_CHECKING, Annotated, TypedDict

from dtomo.errors import DtomoError, positive_number
from dtomo.options.option import Flag, Option, at_least

if TYPE_CHECKING:
    from distributed import Client

    from dtomo.array_types import Location


def _open_client(name: str, value: object) -> object:
    if getattr(value, "status", None) in ("closing", "closed"):
        raise DtomoError("The client is closed. Connect again, or leave client out to run in this process.")
    if not hasattr(value, "run_on_scheduler"):
        raise DtomoError(f"{name} must be a Dask Client, not a {type(value).__name__}. An address goes in scheduler.")
    return value


def _text_or_path(name: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise DtomoError(f"{name} must be an address or a file's name, not {value!r}.")
    return os.fspath(value)


class TlsOption(TypedDict, total=False):
    tls: Annotated[str | None, Option("The folder of certificates. By default $DTOMO_TLS.", flag=Flag("DIR"))]


class SchedulerOptions(TlsOption, total=False):
    scheduler: Annotated[
        str | None,
        Option("The address of a running cluster, or its scheduler file.", check=_text_or_path, flag=Flag("ADDRESS")),
    ]


class LocalClusterOptions(TypedDict, total=False):
    """Any of these starts a cluster on this machine."""

    workers: Annotated[
        int | None,
        Option(
            "Start this many worker processes. By default one is started, with a thread a core.",
            check=at_least(0),
            flag=Flag("N"),
        ),
    ]
    threads: Annotated[
        int | None,
        Option("Threads of each worker that is started. One if workers is given.", check=at_least(1), flag=Flag("N")),
    ]
    memory_limit: Annotated[
        str | float | None, Option("Of each worker that is started, such as 4GiB.", flag=Flag("SIZE"))
    ]


class RunningClusterOptions(SchedulerOptions, total=False):
    client: Annotated["Client | None", Option("The Dask client to run on.", check=_open_client, flag=None)]
    min_workers: Annotated[
        int | None,
        Option("On a running cluster, wait for this many workers before planning.", check=at_least(1), flag=Flag("N")),
    ]
    worker_timeout: Annotated[
        float,
        Option(
            "With min_workers, give up once no worker has joined for this many seconds.",
            900.0,
            positive_number,
            Flag("SECONDS"),
        ),
    ]
    scratch: Annotated[
        "Location | None",
        Option("A folder or URL that all workers see. By default it is beside the output.", flag=Flag("DIR")),
    ]


class ClusterOptions(RunningClusterOptions, LocalClusterOptions, total=False):
    pass
