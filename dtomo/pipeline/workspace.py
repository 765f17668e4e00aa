"""A job's output and its scratch folder, from the claim to the last file. The output is marked complete last."""

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from posixpath import basename, dirname
from typing import Unpack

from dtomo.driver.control import Cancelled, Control, Paused
from dtomo.errors import DtomoError, OutOfReach
from dtomo.pipeline.fingerprints import differences
from dtomo.store import drafts, files, header, locking, outputs, replacing
from dtomo.store.credentials import without_credentials
from dtomo.store.header import Header, HeaderFields
from dtomo.store.records import Choices, Decisions, Json, Origin, Summary
from dtomo.version import __version__

RESUMABLE_VERSIONS = "0.1.0", __version__  # whose scratch folders are tested to resume


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where a job writes. `choices` is what it was given, which a run that resumes it must be given too.

    A `job` that is started again resumes what it has begun itself, and nothing else that it finds there. With both
    `overwrite` and `resume`, a run goes on if it can, and else starts again.
    """

    scratch: str
    output: str | None = None
    overwrite: bool = False
    resume: bool = False
    choices: Choices = field(default_factory=dict)
    origin: Origin | None = None
    job: str = ""


class Workspace:
    """A job writes its arrays into `arrays`. That is the output itself, unless a finished one is there: then it is a
    folder inside, which takes the earlier one's place once it is complete.

    Files in `markers` may vouch for parts of those arrays. They last just as long as the arrays do.
    """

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
        self.arrays = self.output
        self._id = self._new_id()
        self._claim: locking.Claim | None = None

    @property
    def markers(self) -> str:
        return f"{self.scratch}/slabs"

    def run(self, body: Callable[["Workspace"], Summary]) -> Summary:
        with outputs.attempt_at(self.output, remedy="go on with --resume"):
            # Refusals come before the claim, which makes the folder. A finished output may be read-only.
            summary = self._finished()
            if summary and not files.exists(self.scratch) and not files.exists(replacing.folder_in(self.output)):
                return summary
            with locking.claimed(self.output, when_lost=self._give_up) as self._claim:
                drafts.clear(self.output)
                replacing.finish(self.output)
                if summary := self._finished():
                    self._tidy()
                    return summary
                return self._run_with_sound_scratch(body)

    def _new_id(self) -> str:
        return self.destination.job + uuid.uuid4().hex

    def _has_begun_before(self) -> bool:
        job = self.destination.job
        headers = (_header_of_scratch(folder) for folder in (self.scratch, self.output))
        return bool(job) and any(found and found.get("run", "").startswith(job) for found in headers)

    def _give_up(self) -> None:
        """End at once, and delete nothing: the files are another run's now."""
        self.control.pause.set()
        self.control.cancel.set()

    def _finished(self) -> Summary | None:
        """The summary of the run to be resumed, if nothing is left of it to do. Raises if this one may not start."""
        resume = self.destination.resume or self._has_begun_before()
        stored = outputs.check(self.output, overwrite=self.destination.overwrite, resume=resume)
        if stored and not stored.get("complete") and resume:
            earlier_scratch = stored.get("scratch", self.scratch)
            if earlier_scratch != without_credentials(self.scratch) and _header_of_scratch(earlier_scratch):
                self.scratch = earlier_scratch
        outputs.check_scratch(self.scratch)
        if not resume:
            return None

        interrupted = _header_of_scratch(self.scratch)
        earlier = interrupted or stored
        if earlier and (changed := differences(earlier.get("choices", {}), without_credentials(self.choices))):
            if self.destination.overwrite and self.destination.resume:
                return None
            raise DtomoError(f"Cannot resume {self.output}: {'; '.join(changed[:4])}. Start again with --overwrite.")
        if interrupted and "model" in self.choices and "model" not in interrupted["choices"]:
            self._inherited = {"model": "joseph"}  # it was begun when there was no other
        if interrupted and interrupted["written_by"] not in RESUMABLE_VERSIONS:
            self.control.notice(f"The checkpoint is from dtomo {interrupted['written_by']}, so the run starts again.")
        elif interrupted:
            self.decisions = interrupted["progress"]
            self._id = interrupted.get("run", self._id)
            if stored and stored.get("complete") and stored.get("run") == self._id and not _was_stopped(stored):
                return self._summary_if_wanted(stored)  # only the tidying was left
        elif stored and stored.get("complete"):
            return self._summary_if_wanted(stored)
        return None

    def _summary_if_wanted(self, stored: Header) -> Summary | None:
        summary = stored["summary"]
        has_the_same_limit = self.choices.get("max_iterations") == stored["choices"].get("max_iterations")
        if _was_stopped(stored) or not has_the_same_limit:
            self.control.notice("The earlier run had ended and kept no checkpoint, so this one starts again.")
            self.decisions = {}
            return None
        if "picture" in summary:
            summary = summary | {"picture": f"{dirname(self.output)}/{summary['picture']}"}
        if "origin" in stored:
            summary = summary | {"origin": stored["origin"]}
        return summary | {"output": self.output}

    def _run_with_sound_scratch(self, body: Callable[["Workspace"], Summary]) -> Summary:
        """All that an interrupted run has left can be made again, so damage to it costs only time."""
        if not self.decisions:
            return self._run(body)
        try:
            return self._run(body)
        except files.Damaged as damage:
            if not damage.location.startswith((f"{self.scratch}/", f"{self.arrays}/")):
                raise
            self.control.warn(f"{damage} So the run starts again.")
        self.decisions = {}
        return self._run(body)

    def _run(self, body: Callable[["Workspace"], Summary]) -> Summary:
        if self.decisions:
            drafts.clear(self.scratch)
        else:
            self._id = self._new_id()
            outputs.remove_scratch(self.scratch)
        self._prepare_arrays()
        self.decide(**self._inherited)
        try:
            summary = body(self)
        except Paused:
            raise
        except Cancelled:
            self._abandon()
            raise
        except DtomoError:
            if not self._has_work_to_keep():
                self._abandon()
            raise
        # An interrupted notebook cell gets its iterate, and can still be resumed.
        is_to_be_resumed = self.control.pause.is_set() and summary.get("stop_reason") == "stopped"
        if not is_to_be_resumed:
            self._tidy()
        if self.destination.origin:
            summary = summary | {"origin": self.destination.origin}
        return summary | {"output": self.output}

    def _has_work_to_keep(self) -> bool:
        has_a_checkpoint = files.exists(f"{self.scratch}/checkpoint.json")
        return has_a_checkpoint or bool(files.names_in(self.markers) or outputs.members(self.arrays))

    def _prepare_arrays(self) -> None:
        stored = header.peek(self.output)
        self.arrays = self.output
        if stored and stored.get("complete"):
            self.arrays = replacing.folder_in(self.output)
            stored = header.peek(self.arrays)
        if not stored or stored.get("run") != self._id:
            self._clear_arrays()
        header.write(self.arrays, self.kind, complete=False, **self._fields() | {"scratch": self.scratch})

    def _fields(self) -> HeaderFields:
        """What the output's header says from the start."""
        fields = HeaderFields(choices=self.choices, run=self._id)
        if self.destination.origin:
            fields["origin"] = self.destination.origin
        return fields

    def _clear_arrays(self) -> None:
        files.remove(self.markers)  # first, so that none vouches for what is gone
        files.flush_names(self.markers)
        outputs.clear(self.arrays)

    def _require_claim(self) -> None:
        assert self._claim
        self._claim.require()

    def _tidy(self) -> None:
        self._require_claim()
        outputs.remove_scratch(self.scratch)
        replacing.discard(self.output)

    def _abandon(self) -> None:
        self._tidy()
        if self.arrays == self.output:
            outputs.clear(self.output)
            files.remove(f"{self.output}/zarr.json")

    def decide(self, **decisions: Unpack[Decisions]) -> None:
        """Keep what a resumed run must decide alike."""
        self.decisions |= decisions
        header.write(
            self.scratch, "scratch", complete=True, choices=self.choices, progress=self.decisions, run=self._id
        )

    def begin_writing(self, *, keep: bool = False) -> None:
        """Make the output ready. With `keep`, what an interrupted run wrote to `arrays` and `markers` stays."""
        self.control.stage = "writing"
        self._require_claim()
        if not keep:
            self._clear_arrays()

    @contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """Around a step such as "The picture", whose failure must give only a warning and not lose the solve."""
        try:
            yield
        except (Cancelled, CancelledError, files.Damaged, OutOfReach):
            raise  # these say nothing of the trifle, but of the run or of the volume itself
        except Exception as error:
            self.control.warn(f"{what} could not be written ({type(error).__name__}: {error}). The result is whole.")

    def complete(self, summary: Summary, ome: Json = None) -> None:
        """The arrays are durable once they are committed, so the header may vouch for them now."""
        if "picture" in summary:  # by its name alone, so that the two can be moved together
            summary = summary | {"picture": basename(summary["picture"])}
        summary = files.strict_json(summary)
        self._require_claim()
        header.write(self.arrays, self.kind, complete=True, ome=ome, **self._fields() | {"summary": summary})
        replacing.finish(self.output)


def _was_stopped(stored: Header) -> bool:
    return stored["summary"].get("stop_reason") == "stopped"


def _header_of_scratch(folder: str) -> Header | None:
    """The header of the scratch folder, or None. With a damaged one there is nothing to resume from."""
    try:
        return header.peek(folder)
    except files.Damaged:
        return None
