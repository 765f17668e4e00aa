"""A handle on a job that lives on a scheduler."""

import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic

from dtomo.api.posteriors import Posterior, posterior_of
from dtomo.api.requests.connection import Connection
from dtomo.api.requests.interrupts import is_in_a_notebook
from dtomo.api.requests.request import Returned
from dtomo.api.results import Result, result_of
from dtomo.errors import DtomoError
from dtomo.options.signatures import with_options
from dtomo.pipeline.jobs.work import Answer
from dtomo.service import remote
from dtomo.service.remote import RemoteJob
from dtomo.service.status import ENDED, Status, job_card

if TYPE_CHECKING:
    from distributed import Client
    from IPython.display import DisplayHandle

REDRAW_SECONDS = 1.0


class Job(Generic[Returned]):
    """A run on a cluster's scheduler, which `submit` and `jobs` return. In Jupyter it shows as a live card.

    Attributes
    ----------
    id : str
        Its name on the scheduler, as `dtomo status` lists it.

    Examples
    --------
    >>> import numpy as np
    >>> from distributed import Client
    >>> import dtomo
    >>> geometry = dtomo.ParallelBeam(angles_deg=np.arange(0, 180, 4), detector_shape=(2, 32))
    >>> sinogram = dtomo.problems.shepp_logan_projections(geometry)
    >>> with Client(processes=False, dashboard_address="127.0.0.1:0") as client:
    ...     job = dtomo.submit(sinogram, "job.zarr", geometry=geometry, stop=None, client=client)
    ...     job.stop()
    ...     job.result().stop_reason, job.status().state
    ('stopped', 'done')
    """

    def __init__(self, job: RemoteJob, result_of: Callable[[Answer], Returned]) -> None:
        self.id = job.id
        self._job = job
        self._result_of = result_of
        self._result: Returned | None = None

    def status(self) -> Status:
        """Where the job stands now.

        Returns
        -------
        Status
            Its `state`, `stage`, `iteration`, `residual_norm` and more.
        """
        return self._job.status()

    def stop(self) -> None:
        """End after this iteration, and keep the iterate as the result."""
        self._job.signal("stop")

    def cancel(self) -> None:
        """End now, and discard the work. Returns once the output is free again."""
        self._job.end("cancel")

    def result(self, timeout: float | None = None) -> Returned:
        """Wait for the job, and return its result or raise its error.

        Parameters
        ----------
        timeout : float, optional
            Seconds after which to raise `TimeoutError`. The job goes on.

        Returns
        -------
        Result or Posterior
            As the same run would return it in this process.
        """
        if self._result is None:
            self._result = self._result_of(self._job.answer(timeout))
        return self._result

    def _repr_html_(self) -> str:
        return job_card(self._job.view())

    def _ipython_display_(self) -> None:
        """A card that a thread keeps up to date, so that the kernel stays free."""
        from IPython.display import display

        if is_in_a_notebook() and self.status().state not in ENDED:
            handle = display(self._bundle(), raw=True, display_id=True)
            threading.Thread(target=self._redraw, args=(handle,), daemon=True).start()
        else:
            display(self._bundle(), raw=True)

    def _bundle(self) -> dict[str, str]:
        return {"text/html": self._repr_html_(), "text/plain": repr(self)}

    def _redraw(self, handle: "DisplayHandle") -> None:
        has_ended = False
        try:
            while not has_ended:
                time.sleep(REDRAW_SECONDS)
                has_ended = self.status().state in ENDED
                handle.update(self._bundle(), raw=True)
        except DtomoError:
            return  # the cluster is gone, and the card keeps its last state

    def __repr__(self) -> str:
        return f"<dtomo job {self.id}>"


@with_options
def jobs(client: "Client | None" = None) -> dict[str, Job[Any]]:
    """The jobs on a cluster, oldest first, whoever submitted them.

    Parameters
    ----------
    client : distributed.Client, optional
        Of the cluster. By default the current one.

    Returns
    -------
    dict of Job
        By their ids.

    Examples
    --------
    >>> from distributed import Client
    >>> import dtomo
    >>> with Client(processes=False, dashboard_address="127.0.0.1:0") as client:
    ...     dtomo.jobs(client)
    {}
    """
    client = Connection.of({"client": client}).lasting_client()
    return {status.id: Job(RemoteJob(client, status.id), _of_either_kind) for status in remote.statuses(client)}


def _of_either_kind(answer: Answer) -> Result | Posterior:
    if "samples" in answer.summary:
        return posterior_of(answer, None)
    return result_of(answer, None)
