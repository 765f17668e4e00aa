"""A job's output and its scratch folder, from the claim to the last file. The output is marked complete last."""

import errno
from collections.abc import Callable
from posixpath import basename, dirname
from typing import Any

from dtomo.driver.control import Cancelled, Control, Paused
from dtomo.errors import DtomoError
from dtomo.pipeline.fingerprints import differences
from dtomo.pipeline.session import Work
from dtomo.store import files, header, outputs
from dtomo.version import __version__


class Workspace:
    """`progress` is what a resumed run must decide alike: the axis, the grid, the cut."""

    def __init__(self, work: Work, kind: str, choices: dict[str, Any], control: Control) -> None:
        assert work.output
        self.work, self.kind, self.choices, self.control = work, kind, choices, control
        self.output, self.scratch = work.output, work.scratch
        self.progress: dict[str, Any] = {}
        self._replaces_a_finished_one = False

    def finished(self) -> dict[str, Any] | None:
        """The summary of the run to be resumed, if nothing is left of it to do. Raises if this one may not start."""
        found = outputs.check(self.output, overwrite=self.work.overwrite, resume=self.work.resume)
        if found and not found.get("complete") and self.work.resume:
            self.scratch = found["scratch"] if header.peek(found.get("scratch", self.scratch)) else self.scratch
        outputs.check_scratch(self.scratch)
        if not self.work.resume:
            return None
        left = header.peek(self.scratch)
        if (earlier := left or found) and (changed := differences(earlier.get("choices", {}), self.choices)):
            raise DtomoError(f"Cannot resume {self.output}: {'; '.join(changed[:4])}. Start again with --overwrite.")
        if left and left["written_by"] != __version__:
            self.control.notice(f"The checkpoint is from dtomo {left['written_by']}, so the run starts again.")
        elif left:
            self.progress = left["progress"]
        elif found and found.get("complete"):
            summary, most = found["summary"], self.choices.get("max_iterations")
            if summary.get("stop_reason") != "stopped" and most == found["choices"].get("max_iterations"):
                beside = {"picture": f"{dirname(self.output)}/{summary['picture']}"} if "picture" in summary else {}
                return summary | beside | {"output": self.output}
            self.control.notice("The earlier run had ended and kept no checkpoint, so this one starts again.")
        return None

    def run(self, body: Callable[["Workspace"], dict[str, Any]]) -> dict[str, Any]:
        existed = files.exists(self.output)
        try:
            self.finished()  # before the lock, which makes the folder
            with outputs.locked(self.output):
                return self.finished() or self._run(body)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise DtomoError(f"The disk is full ({error.strerror}). Make room, and go on with --resume.") from error
            if error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.EPERM):
                raise DtomoError(f"Cannot use {error.filename}: {error.strerror}.") from error
            raise
        finally:
            if not existed:
                outputs.remove_if_empty(self.output)

    def _run(self, body: Callable[["Workspace"], dict[str, Any]]) -> dict[str, Any]:
        found = header.peek(self.output)
        self._replaces_a_finished_one = bool(found and found.get("complete"))  # it stays until there is a new one
        if not self.progress:
            outputs.remove_scratch(self.scratch)
        if not self._replaces_a_finished_one:
            self._mark_incomplete()
        self.note()
        try:
            summary = body(self)
        except Paused:
            raise
        except (Cancelled, DtomoError) as error:
            if isinstance(error, Cancelled) or not files.exists(f"{self.scratch}/checkpoint.json"):
                self._abandon()
            raise
        if not (self.control.pause.is_set() and summary.get("stop_reason") == "stopped"):
            outputs.remove_scratch(self.scratch)
        return summary | {"output": self.output}

    def _abandon(self) -> None:
        outputs.remove_scratch(self.scratch)
        if not self._replaces_a_finished_one:
            outputs.clear(self.output)
            files.remove(f"{self.output}/zarr.json")

    def _mark_incomplete(self) -> None:
        header.write(self.output, self.kind, complete=False, scratch=self.scratch, choices=self.choices)

    def note(self, **progress: Any) -> None:
        self.progress |= progress
        header.write(self.scratch, "scratch", complete=True, choices=self.choices, progress=self.progress)

    def begin_writing(self) -> None:
        self.control.stage, self._replaces_a_finished_one = "writing", False
        self._mark_incomplete()
        outputs.clear(self.output)

    def complete(self, summary: dict[str, Any], ome: Any = None) -> None:
        if "picture" in summary:  # by its name alone, so that the two can be moved together
            summary = summary | {"picture": basename(summary["picture"])}
        header.write(
            self.output, self.kind, complete=True, ome=ome, choices=self.choices, summary=files.strict_json(summary)
        )
