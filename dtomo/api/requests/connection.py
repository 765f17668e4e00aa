"""Where work runs: on a Dask client, at a scheduler's address, on a cluster that is started here, or on threads."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

from dtomo.blocks.cluster import Cluster, current_client
from dtomo.blocks.executors import Executor, Threads
from dtomo.blocks.workers import Resources
from dtomo.errors import DtomoError
from dtomo.options.cluster_options import ClusterOptions
from dtomo.options.option import checked
from dtomo.service import clusters
from dtomo.store import files

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Connection:
    options: ClusterOptions

    @classmethod
    def of(cls, given: Mapping[str, object]) -> "Connection":
        """The connection for the cluster's options among the `given` ones."""
        options = checked(ClusterOptions, given)
        connection = cls(options)
        ways = [options["client"] is not None, options["scheduler"] is not None, connection.starts_a_cluster]
        if sum(ways) > 1:
            raise DtomoError(
                "Give one of a client, a scheduler, or workers and memory_limit: a running cluster has its own limits."
            )
        if options["min_workers"] is not None and connection.starts_a_cluster:
            raise DtomoError(
                "min_workers waits for the workers of a running cluster, and goes with a client or scheduler."
            )
        if (
            options["min_workers"] is None
            and options["worker_timeout"] != checked(ClusterOptions, {})["worker_timeout"]
        ):
            raise DtomoError("worker_timeout goes with min_workers.")
        if options["tls"] is not None and options["scheduler"] is None:
            raise DtomoError("tls goes with scheduler.")
        if options["workers"] == 0:
            raise DtomoError("workers must be at least 1.")
        if connection.scratch is not None:
            files.require_folder_can_exist("scratch", connection.scratch)
        return connection

    @property
    def scratch(self) -> str | None:
        if self.options["scratch"] is None:
            return None
        return files.absolute(self.options["scratch"])

    @property
    def worker_timeout(self) -> float:
        """A job that asks for no number of workers waits for its first one as long as that takes."""
        if self.options["min_workers"] is None:
            return inf
        return self.options["worker_timeout"]

    @property
    def starts_a_cluster(self) -> bool:
        sizes = self.options["workers"], self.options["threads"], self.options["memory_limit"]
        return any(size is not None for size in sizes)

    @property
    def is_chosen(self) -> bool:
        """Whether a scheduler or a cluster's size was given."""
        return self.options["scheduler"] is not None or self.starts_a_cluster

    def _local_resources(self) -> Resources:
        return clusters.local_resources(self.options["workers"], self.options["memory_limit"], self.options["threads"])

    @contextmanager
    def connected(self) -> Iterator["Client | None"]:
        """The client to use, or None for threads."""
        if self.options["scheduler"] is not None:
            with clusters.connect(self.options["scheduler"], self.options["tls"]) as client:
                yield client
        elif self.starts_a_cluster:
            with clusters.local_cluster(self._local_resources()) as client:
                yield client
        else:
            yield self.options["client"] or current_client()

    def lasting_client(self) -> "Client":
        """A client of a running cluster, for a job that outlives the call."""
        if self.options["scheduler"] is not None:
            return clusters.connect(self.options["scheduler"], self.options["tls"])
        client = self.options["client"] or current_client()
        if client is None:
            raise DtomoError("Jobs live on a Dask scheduler, and there is no client. Make a distributed.Client first.")
        return client

    def resources(self) -> Resources:
        """What the run will have, found without starting anything."""
        if self.starts_a_cluster:
            return self._local_resources()
        with self.connected() as client:
            return executor_for(client).resources()


def executor_for(client: "Client | None") -> Executor:
    if client is None:
        return Threads()
    return Cluster(client=client, may_grow=True)
