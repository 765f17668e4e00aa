"""The file in which a service keeps its jobs: SQLite, with a row for each. docs/formats.md describes it.

It holds only numbers and JSON, so reading it runs no code.
"""

import hashlib
import json
import os
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass, fields
from itertools import count
from math import inf, isfinite

from dtomo.errors import DtomoError
from dtomo.service.status import ENDED, MOST_ENDED_JOBS, Call, LiveView, Status
from dtomo.store import files, locking
from dtomo.store.records import Json, Summary
from dtomo.version import __version__

FILE = "jobs.sqlite"
APPLICATION = int.from_bytes(b"dtmo")  # SQLite's mark of whose file it is
VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    submitted REAL NOT NULL,
    ended REAL,
    min_workers INTEGER NOT NULL,
    worker_timeout REAL,
    call TEXT,
    status TEXT NOT NULL,
    curve TEXT NOT NULL,
    findings TEXT NOT NULL,
    summary TEXT
);
CREATE INDEX by_end ON jobs (ended);
PRAGMA application_id = {APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""


@dataclass(frozen=True)
class Row:
    view: LiveView
    submitted: float
    ended: float | None
    min_workers: int
    worker_timeout: float
    call: Call | None  # while the job has not ended, if it can be made again
    summary: Summary | None = None  # of one that is done. Only `JobStore.summary` reads it back.


class JobStore:
    """One thread at a time may use it."""

    def __init__(self, database: sqlite3.Connection, location: str) -> None:
        self._database = database
        self.location = location

    def rows(self) -> list[Row]:
        """In the order of their submission."""
        columns = "status, curve, findings, submitted, ended, min_workers, worker_timeout, call"
        try:
            return [_row(*values) for values in self._database.execute(f"SELECT {columns} FROM jobs ORDER BY number")]
        except (sqlite3.Error, ValueError, TypeError, KeyError, AttributeError) as error:
            raise _unreadable(self.location, error) from error

    def summary(self, id: str) -> Summary | None:
        found = self._database.execute("SELECT summary FROM jobs WHERE id = ?", (id,)).fetchone()
        return json.loads(found[0]) if found and found[0] else None

    def put(self, row: Row) -> None:
        """When this returns, the row outlives a power cut."""
        values = {
            "id": row.view.status.id,
            "submitted": row.submitted,
            "ended": row.ended,
            "min_workers": row.min_workers,
            "worker_timeout": row.worker_timeout if isfinite(row.worker_timeout) else None,
            "call": row.call and json.dumps(row.call),
            "status": json.dumps(files.strict_json(asdict(row.view.status))),
            "curve": json.dumps([point for point in row.view.curve if isfinite(point[1])]),
            "findings": json.dumps(row.view.findings),
            "summary": row.summary and json.dumps(files.strict_json(row.summary)),
        }
        names = ", ".join(values)
        places = ", ".join(f":{name}" for name in values)
        with self._database:
            self._database.execute(
                f"INSERT INTO jobs ({names}) VALUES ({places}) ON CONFLICT (id) DO UPDATE SET ({names}) = ({places})",
                values,
            )
            if row.ended:
                self._database.execute(
                    "DELETE FROM jobs WHERE ended < (SELECT ended FROM jobs ORDER BY ended DESC LIMIT 1 OFFSET ?)",
                    (MOST_ENDED_JOBS - 1,),
                )


def _row(
    status: str,
    curve: str,
    findings: str,
    submitted: float,
    ended: float | None,
    min_workers: int,
    worker_timeout: float | None,
    call: str | None,
) -> Row:
    stored: dict[str, Json] = json.loads(status)
    known = {field.name: stored[field.name] for field in fields(Status) if field.name in stored}
    known["slabs"] = tuple(slabs) if isinstance(slabs := stored.get("slabs"), list) else None
    points = [(int(iteration), float(norm)) for iteration, norm in json.loads(curve)]
    view = LiveView(Status(**known), points, None, json.loads(findings))  # type: ignore[arg-type]
    if (ended is not None) != (view.status.state in ENDED):
        raise ValueError(f"job {view.status.id} is {view.status.state}, and its end is {ended}")
    timeout = inf if worker_timeout is None else float(worker_timeout)
    return Row(view, float(submitted), ended, int(min_workers), timeout, json.loads(call) if call else None)


def _unreadable(location: str, error: Exception) -> DtomoError:
    return DtomoError(f"Cannot use {location}: {error}. Move it away to start without its jobs, or give --state.")


def default_folder(port: int, scheduler_file: str | None) -> str | None:
    """It is named after what workers and clients find the service by. One on a free port is not found again."""
    if scheduler_file:
        name = "file-" + hashlib.sha256(os.fsencode(files.absolute(scheduler_file))).hexdigest()[:12]
    elif port:
        name = f"{socket.gethostname()}-{port}"
    else:
        return None
    home = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.local/state"
    return files.absolute(f"{home}/dtomo/{name}")


@contextmanager
def opened(folder: str, *, or_beside: bool = False) -> Iterator[JobStore]:
    """The store in `folder`, for this service alone. If another has it, `or_beside` takes the next with a number."""
    if files.is_url(folder):
        raise DtomoError(f"The state folder must be on a file system, and {folder} is a URL.")
    with ExitStack() as stack:
        for number in count(1):
            own = folder if number == 1 else f"{folder}-{number}"
            os.makedirs(own, mode=0o700, exist_ok=True)  # whoever writes here has jobs run in the service's name
            try:
                stack.enter_context(locking.claimed(own))
                break
            except locking.Taken:
                if not or_beside:
                    raise DtomoError(
                        f"Another dtomo serve keeps its jobs in {own}. Give each its own --state."
                    ) from None
        location = f"{own}/{FILE}"
        try:
            database = stack.enter_context(closing(sqlite3.connect(location, check_same_thread=False)))
            _prepare(database, location)
        except sqlite3.Error as error:
            raise _unreadable(location, error) from error
        yield JobStore(database, location)


def _prepare(database: sqlite3.Connection, location: str) -> None:
    database.execute("PRAGMA trusted_schema = OFF")
    (application,) = database.execute("PRAGMA application_id").fetchone()
    (version,) = database.execute("PRAGMA user_version").fetchone()
    (tables,) = database.execute("SELECT count(*) FROM sqlite_master").fetchone()
    if not tables and not application:
        database.executescript(_SCHEMA)
    elif application != APPLICATION:
        raise DtomoError(f"{location} was not written by dtomo. Move it away, or give another --state.")
    elif version != VERSION:
        raise DtomoError(f"{location} has format version {version}. This is dtomo {__version__}: upgrade it.")
