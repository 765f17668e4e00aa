"""The service of `dtomo serve`: a scheduler whose jobs outlive it."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from dtomo.api.requests.scan_requests import reconstruct_request, sample_scan_request
from dtomo.api.requests.staging import Staging
from dtomo.api.requests.stored_calls import decode
from dtomo.api.requests.system_requests import sample_request, solve_request
from dtomo.errors import DtomoError
from dtomo.pipeline.fingerprints import differences
from dtomo.pipeline.jobs.work import Work
from dtomo.service import job_store
from dtomo.service.keeping import Keeper
from dtomo.service.status import Call

if TYPE_CHECKING:
    from dtomo.api.posteriors import Posterior
    from dtomo.api.requests.request import Request
    from dtomo.api.results import Result

# For each function that a stored call may name: what makes its request, and the names of its inputs.
REQUESTS: dict[str, tuple[Callable[..., "Request[Result] | Request[Posterior]"], tuple[str, ...]]] = {
    "reconstruct": (reconstruct_request, ("scan",)),
    "sample_scan": (sample_scan_request, ("scan",)),
    "solve": (solve_request, ("A", "b")),
    "sample": (sample_request, ("A", "b")),
}


@contextmanager
def keeper_in(folder: str, *, or_beside: bool) -> Iterator[Keeper]:
    with job_store.opened(folder, or_beside=or_beside) as store, closing(Keeper(store, work_of)) as keeper:
        yield keeper


def work_of(call: Call) -> Work:
    """The job that this call made before the restart. Raises if the call would now make another."""
    if call["function"] not in REQUESTS:
        raise DtomoError(f"The stored job calls {call['function']!r}, which this version does not know.")
    request_for, input_names = REQUESTS[call["function"]]
    given = {name: decode(value) for name, value in call["arguments"].items()}
    inputs = [given.pop(name) for name in input_names]
    # The output may be there by now. The job finds out for itself whether that is its own work.
    work = request_for(*inputs, call["output"], given | {"resume": True}).build(Staging())
    if changed := differences(call["choices"], work.destination.choices):
        raise DtomoError(f"The job cannot be taken up after the restart: {'; '.join(changed[:4])}. Submit it again.")
    as_before = replace(work.destination, overwrite=call["overwrite"], resume=call["resume"])
    return replace(work, destination=replace(as_before, origin=call.get("origin", as_before.origin)))
