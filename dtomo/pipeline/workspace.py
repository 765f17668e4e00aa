"""A job's output and its scratch folder, from the claim to the last file. The output is marked complete last."""

import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from posixpath import basename, dirname
from typing import Unpack

from dtomo.driver.control import Cancelled, Control, Paused
from dtomo.errors import DtomoError
from dtomo.pipeline.fingerprints import differences
from dtomo.store import files, header, outputs
from dtomo.store.header import Header
from dtomo.store.records import Choices, Decisions, Json, Summary
from dtomo.version import __version__

DISK_IS_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
CANNOT_BE_USED = (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.EPERM)


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where a job writes. `choices` is what it was given, which a run that resumes it must be given too."""

    scratch: str
    output: str | None = None
    overwrite: bool = False
    resume: bool = False
    choices: Choices = field(default_factory=dict)


class Workspace:
    def __init__(self, destination: Destination, kind: str, control: Control) -> None:
        assert destination.output
        self.destination = destination
        self.kind = kind
        self.control = control
        self.output = destination.output
        self.scratch = destination.scratch
        self.choices = destination.choices
        self.decisions: Decisions = {}
        self._inherited: Decisions = {}  # which hold even if the run has to start again
        self._replaces_a_finished_one = False

    def run(self, body: Callable[["Workspace"], Summary]) -> Summary:
        existed = files.exists(self.output)
        try:
            self._finished()  # its refusals come before the lock, which makes the folder
            with outputs.locked(self.output):
                return self._finished() or self._run(body)
        except OSError as error:
            if error.errno in DISK_IS_FULL:
                raise DtomoError(f"The disk is full ({error.strerror}). Make room, and go on with --resume.") from error
            if error.errno in CANNOT_BE_USED:
                raise DtomoError(f"Cannot use {error.filename}: {error.strerror}.") from error
            raise
        finally:
            if not existed:
                outputs.remove_if_empty(self.output)

    def _finished(self) -> Summary | None:
        """The summary of the run to be resumed, if nothing is left of it to do. Raises if this one may not start."""
        resume = self.destination.resume
        stored = outputs.check(self.output, overwrite=self.destination.overwrite, resume=resume)
        if stored and not stored.get("complete") and resume:
            earlier_scratch = stored.get("scratch", self.scratch)
            if header.peek(earlier_scratch):
                self.scratch = earlier_scratch
        outputs.check_scratch(self.scratch)
        if not resume:
            return None

        interrupted = header.peek(self.scratch)
        earlier = interrupted or stored
        if earlier and (changed := differences(earlier.get("choices", {}), self.choices)):
            raise DtomoError(f"Cannot resume {self.output}: {'; '.join(changed[:4])}. Start again with --overwrite.")
        if interrupted and "model" in self.choices and "model" not in interrupted["choices"]:
            self._inherited = {"model": "joseph"}  # it was begun when there was no other
        if interrupted and interrupted["written_by"] != __version__:
            self.control.notice(f"The checkpoint is from dtomo {interrupted['written_by']}, so the run starts again.")
        elif interrupted:
            self.decisions = interrupted["progress"]
        elif stored and stored.get("complete"):
            return self._summary_if_wanted(stored)
        return None

    def _summary_if_wanted(self, stored: Header) -> Summary | None:
        summary = stored["summary"]
        has_the_same_limit = self.choices.get("max_iterations") == stored["choices"].get("max_iterations")
        if summary.get("stop_reason") == "stopped" or not has_the_same_limit:
            self.control.notice("The earlier run had ended and kept no checkpoint, so this one starts again.")
            return None
        if "picture" in summary:
            summary = summary | {"picture": f"{dirname(self.output)}/{summary['picture']}"}
        return summary | {"output": self.output}

    def _run(self, body: Callable[["Workspace"], Summary]) -> Summary:
        stored = header.peek(self.output)
        self._replaces_a_finished_one = bool(stored and stored.get("complete"))  # it stays until there is a new one
        if not self.decisions:
            outputs.remove_scratch(self.scratch)
        if not self._replaces_a_finished_one:
            self._mark_incomplete()
        self.decide(**self._inherited)
        try:
            summary = body(self)
        except Paused:
            raise
        except Cancelled:
            self._abandon()
            raise
        except DtomoError:
            if not files.exists(f"{self.scratch}/checkpoint.json"):
                self._abandon()
            raise
        # An interrupted notebook cell gets its iterate, and can still be resumed.
        is_to_be_resumed = self.control.pause.is_set() and summary.get("stop_reason") == "stopped"
        if not is_to_be_resumed:
            outputs.remove_scratch(self.scratch)
        return summary | {"output": self.output}

    def _abandon(self) -> None:
        outputs.remove_scratch(self.scratch)
        if not self._replaces_a_finished_one:
            outputs.clear(self.output)
            files.remove(f"{self.output}/zarr.json")

    def _mark_incomplete(self) -> None:
        header.write(self.output, self.kind, complete=False, scratch=self.scratch, choices=self.choices)

    def decide(self, **decisions: Unpack[Decisions]) -> None:
        """Keep what a resumed run must decide alike."""
        self.decisions |= decisions
        header.write(self.scratch, "scratch", complete=True, choices=self.choices, progress=self.decisions)

    def begin_writing(self) -> None:
        self.control.stage = "writing"
        self._replaces_a_finished_one = False
        self._mark_incomplete()
        outputs.clear(self.output)

    def complete(self, summary: Summary, ome: Json = None) -> None:
        if "picture" in summary:  # by its name alone, so that the two can be moved together
            summary = summary | {"picture": basename(summary["picture"])}
        summary = files.strict_json(summary)
        header.write(self.output, self.kind, complete=True, ome=ome, choices=self.choices, summary=summary)
