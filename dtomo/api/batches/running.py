"""A batch's course. Each scan that is missing, failed, interrupted or changed becomes a job on one cluster."""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, Protocol

from dtomo.api.array_files import with_arrays_read
from dtomo.api.batches.entries import Entry, entry_for, judged
from dtomo.api.batches.finding import scans_among
from dtomo.api.batches.folder import Folder
from dtomo.api.batches.looking import Arrival, Look, look_at
from dtomo.api.recipes import recipe_at
from dtomo.api.requests.connection import Connection
from dtomo.api.requests.origins import digest_of_a_scan
from dtomo.api.requests.request import Request
from dtomo.api.requests.scan_requests import reconstruct_request
from dtomo.api.requests.staging import Staging
from dtomo.api.results import Result
from dtomo.errors import DtomoError, out_of_memory
from dtomo.options.keywords import BatchKeywords, ResultOptions
from dtomo.options.option import checked
from dtomo.pipeline.jobs.work import Work
from dtomo.service import clusters, remote
from dtomo.service.job_queue import JOBS_AT_ONCE
from dtomo.service.remote import RemoteJob
from dtomo.service.status import ENDED, Status
from dtomo.solvers.compatibility import checked_for_method
from dtomo.store import files
from dtomo.store.credentials import without_credentials

if TYPE_CHECKING:
    from distributed import Client

MOST_JOBS = JOBS_AT_ONCE[1] + 8  # that are handed over at a time
POLL_SECONDS = 0.2
LOOK_SECONDS = 1.0  # between looks for new scans, and between versions of the sheet
AT_REST = 5  # times as long as either of those took, so that they leave the cores to the jobs


@dataclass(frozen=True)
class _Task:
    location: str
    name: str
    options: Mapping[str, object]
    stamp: str
    may_replace: bool  # what it finds at its output, if it cannot go on with that


@dataclass(frozen=True)
class _Running:
    task: _Task
    job: RemoteJob
    is_anothers: bool = False  # it was there when this batch came, so its outcome has to be looked at anew


class Listener(Protocol):
    """Is told how a batch goes."""

    def notice(self, text: str) -> None: ...

    def started(self, client: "Client") -> None: ...

    def ended(self, entry: Entry) -> None: ...

    def progress(self, name: str, status: Status, left: int) -> None: ...


class Batch:
    def __init__(self, places: Sequence[str], outdir: str, given: BatchKeywords, listener: Listener) -> None:
        self.places = places
        self.given = given
        self.listener = listener
        self.recipe = recipe_at(given.get("recipe"))
        self.common = self.recipe.under(given, BatchKeywords, None, listener.notice)
        _check(self.common)
        self.connection = Connection.of(self.common)
        self.folder = Folder(outdir)
        self.names: dict[str, str] = {}  # of the scans that it was given, by their locations

        self._waiting: deque[_Task] = deque()
        self._running: list[_Running] = []
        self._arrivals: dict[str, Arrival] = {}
        self._looks: dict[str, Look] = {}
        self._settled: set[str] = set()  # the locations that need nothing until they change
        self._stack = ExitStack()
        self._is_sheet_stale = True
        self._next_sheet = -inf

    @property
    def entries(self) -> list[Entry]:
        return [self.folder.entries[name] for name in self.names.values() if name in self.folder.entries]

    def dry_run(self) -> list[Entry]:
        self._look(waits=False)
        return self.entries

    def run(self) -> list[Entry]:
        """Ctrl-C pauses the jobs. It is the usual end of a watch that has nothing to do."""
        watches = bool(self.common.get("watch"))
        next_look = -inf if watches else inf
        if not watches:
            self._look(waits=False)
        with self._stack:
            try:
                while watches or self._waiting or self._running:
                    next_look = _if_due(next_look, lambda: self._look(waits=True))
                    self._step()
            except KeyboardInterrupt:
                if self._waiting or self._running or not watches:
                    self._pause()
                    raise
            finally:
                self.folder.write(is_running=False)
        return self.entries

    def _step(self) -> None:
        if self._is_sheet_stale and time.monotonic() > self._next_sheet:
            self._is_sheet_stale = False
            self._next_sheet = _if_due(-inf, lambda: self.folder.write(is_running=True))
        if self._waiting and len(self._running) < MOST_JOBS:
            self._submit(self._waiting[0])
            self._waiting.popleft()
        else:
            time.sleep(POLL_SECONDS)
        self._running = [running for running in self._running if not self._has_ended(running)]

    # What is to be done

    def _look(self, *, waits: bool) -> None:
        found = scans_among(self.places, self.folder.location)
        if waits:
            found = [scan for scan in found if files.exists(scan.location) or "*" in scan.location]
        busy = {task.location for task in (*self._waiting, *(running.task for running in self._running))}
        for location, _ in found:
            arrival = self._arrivals.setdefault(location, Arrival(location))
            if location not in busy and waits and arrival.has_changed():
                self._settled.discard(location)
            if location not in self._settled:
                self._looks[location] = look_at(location, self._options_for(location))
        of_others = set().union(*(self._looks[scan.location].other_files for scan in found))
        scans = [scan for scan in found if scan.location not in of_others and not self._looks[scan.location].is_no_scan]
        for scan in found:
            if scan not in scans and scan.location not in self._settled:
                self._settled.add(scan.location)
                self.listener.notice(
                    f"{without_credentials(scan.location)} is left out: it holds flats or darks, or is part of a scan."
                )
        if not scans and not waits:
            raise DtomoError(f"Found no scan in {', '.join(self.places)}.")

        self.names |= self.folder.names_for(scans)
        for location, _ in scans:
            if location not in self._settled:
                self._decide(location, waits=waits)

    def _options_for(self, location: str) -> Mapping[str, object]:
        return self.recipe.under(self.given, BatchKeywords, location, lambda _: None)

    def _decide(self, location: str, *, waits: bool) -> None:
        name = self.names[location]
        look = self._looks[location]
        output = self.folder.output(name)
        stored = self.folder.header_of(name)
        origin = stored.get("origin") if stored else None
        if stored and origin and stored["complete"] and not self.common.get("overwrite"):
            entry = judged(name, location, output, stored["summary"])
            if "batch" not in origin:
                entry = _made_by_hand(entry, origin.get("scan_digest") == digest_of_a_scan(location))
            if origin.get("batch", look.stamp) == look.stamp and stored["summary"]["stop_reason"] != "stopped":
                self._settled.add(location)
                self._end(entry | {"action": "kept"})
                return
        if waits and not self._arrivals[location].is_complete(look):
            if name not in self.folder.entries or self.folder.entries[name]["status"] != "waiting":
                self._enter(entry_for(name, location, output, "waiting", "It may still be being written."))
            return
        self._settled.add(location)
        self._enter(entry_for(name, location, output, "waiting"))
        self._waiting.append(_Task(location, name, self._options_for(location), look.stamp, origin is not None))

    # Doing it

    @cached_property
    def _client(self) -> "Client":
        """Only now, so that a batch with nothing to do starts no cluster."""
        client = self._stack.enter_context(self.connection.connected())
        client = client or self._stack.enter_context(clusters.cluster_in_this_process())
        self.listener.started(client)
        return client

    def _submit(self, task: _Task) -> None:
        client = self._client
        output = self.folder.output(task.name)
        try:
            if job := self._job_that_writes(output):
                self._running.append(_Running(task, job, is_anothers=True))
            else:
                self._running.append(_Running(task, _request_for(task, output).submit(client)))
        except Exception as error:  # whatever is wrong with one scan must not stop the others
            self._fail(task, error)

    def _job_that_writes(self, output: str) -> RemoteJob | None:
        """A batch that was killed has left its jobs on a cluster that outlives it."""
        if id := self._jobs_of_others.pop(output, None):
            return RemoteJob(self._client, id)
        return None

    @cached_property
    def _jobs_of_others(self) -> dict[str | None, str]:
        return {status.output: status.id for status in remote.statuses(self._client) if status.state not in ENDED}

    def _has_ended(self, running: _Running) -> bool:
        task = running.task
        try:
            status = running.job.status()
            if status.state not in ENDED:
                if running is self._running[0]:
                    self.listener.progress(task.name, status, len(self._running) + len(self._waiting))
                return False
            if running.is_anothers:
                self._decide(task.location, waits=False)
                return True
            entry = judged(task.name, task.location, self.folder.output(task.name), running.job.answer().summary)
            self._end(entry | {"action": "made", "seconds": round(status.seconds, 1)})
        except Exception as error:
            self._fail(task, error)
        return True

    def _fail(self, task: _Task, error: Exception) -> None:
        if isinstance(error, MemoryError):
            error = out_of_memory(error)
        reason = str(error) if isinstance(error, DtomoError) else f"{type(error).__name__}: {error}"
        self._end(entry_for(task.name, task.location, self.folder.output(task.name), "failed", reason))

    def _enter(self, entry: Entry) -> None:
        self.folder.enter(entry)
        self._is_sheet_stale = True

    def _end(self, entry: Entry) -> None:
        self._enter(entry)
        self.listener.ended(entry)

    def _pause(self) -> None:
        """Each job saves a checkpoint. A second Ctrl-C does not wait for that."""
        with suppress(DtomoError):
            for running in self._running:
                running.job.signal("pause")
            try:
                for running in self._running:
                    running.job.end("pause")
            except KeyboardInterrupt:
                for running in self._running:
                    running.job.signal("pause", "cancel")


def _check(options: Mapping[str, object]) -> None:
    """A mistake that would fail every scan is told once, and at once."""
    read = with_arrays_read(options)
    checked(ResultOptions, read)
    checked_for_method(read)


def _if_due(due: float, chore: Callable[[], None]) -> float:
    """Do the chore if its time has come. Returns when it is due next."""
    began = time.monotonic()
    if began < due:
        return due
    chore()
    return time.monotonic() + max(LOOK_SECONDS, AT_REST * (time.monotonic() - began))


def _made_by_hand(entry: Entry, is_up_to_date: bool) -> Entry:
    """It is somebody's work, perhaps to mend what the batch had made, and so it stays."""
    if is_up_to_date:
        return entry | {"reason": f"{entry['reason']} It was made by hand, with options of its own.".strip()}
    reason = f"It was made by hand, and its scan has changed since. {entry['reason']}".strip()
    return entry | {"status": "suspect", "reason": reason, "flag": "--overwrite"}


def _request_for(task: _Task, output: str) -> Request[Result]:
    starts_again = bool(task.options.get("overwrite"))
    options = {**task.options, "overwrite": starts_again, "resume": not starts_again}
    options.pop("watch", None)
    request = reconstruct_request(task.location, output, options)

    def build(staging: Staging) -> Work:
        work = request.build(staging)
        destination = work.destination
        assert destination.origin
        origin = destination.origin | {"batch": task.stamp}
        return replace(
            work, destination=replace(destination, origin=origin, overwrite=starts_again or task.may_replace)
        )

    return replace(request, build=build)
