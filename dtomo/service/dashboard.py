"""The read-only /dtomo page. Dask has no public way to add one, so all that rests on its internals is here."""

import asyncio
import threading
from contextlib import suppress
from typing import TYPE_CHECKING

from tornado import web

from dtomo.service.job_queue import JobQueue
from dtomo.service.status import LiveView, job_card

if TYPE_CHECKING:
    from distributed import Client, Scheduler

JOB_HAS_BEGUN_SECONDS = 0.8
MOST_JOBS_SHOWN = 20  # of those that wait, and of those that have ended

# Every address in it is relative, so it works behind a proxy's path prefix.
PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>dtomo</title>
<link rel="icon" href="data:,">
<body style="font:15px system-ui,sans-serif;max-width:1050px;margin:16px auto;padding:0 12px">
<h2 style="display:inline">dtomo jobs</h2> &nbsp; <a href="status">Dask's dashboard</a>
<span id="lost" hidden>· not connected</span>
<div id="jobs">%s</div>
<script>
let shown;
function show(cards) {
  if (cards === shown) return;  // so that text can be selected, and copied
  document.getElementById("jobs").innerHTML = shown = cards;
}
async function refresh() {
  try {
    const answer = await fetch("?cards=1", {cache: "no-store"});
    if (answer.ok) show(await answer.text());
    document.getElementById("lost").hidden = answer.ok;
  } catch (error) {
    document.getElementById("lost").hidden = false;
  }
  setTimeout(refresh, 1000);
}
setTimeout(refresh, 1000);
</script></body></html>"""


def _cards(views: list[LiveView]) -> str:
    if not views:
        return "<p>No jobs yet. Start one with <code>dtomo submit</code>.</p>"
    return "".join(job_card(view) for view in views)


class Page(web.RequestHandler):
    def initialize(self, queue: JobQueue) -> None:
        self.queue = queue

    async def get(self) -> None:
        # Those that run, those that are next, and the last that have ended.
        running = list(self.queue.active.values())
        waiting = [record for record in self.queue.unfinished.values() if record.id not in self.queue.active]
        ended = sorted(self.queue.records.values(), key=lambda record: -(record.ended or 0))
        ended = [record for record in ended if record.ended]
        shown = running + waiting[:MOST_JOBS_SHOWN] + ended[:MOST_JOBS_SHOWN]
        cards = await asyncio.to_thread(_cards, [record.watched_view() for record in shown])
        if len(shown) < len(self.queue.records):
            counts = f"{len(running)} running, {len(waiting):,} waiting and {len(ended):,} ended"
            cards = f"<p>{counts}. <code>dtomo status</code> lists them all.</p>{cards}"
        is_a_refresh = self.get_argument("cards", None)
        self.write(cards if is_a_refresh else PAGE % cards)


def add_page(scheduler: "Scheduler", queue: JobQueue) -> None:
    routes = [web.url(r"(?:/.*)?/dtomo", Page, {"queue": queue})]
    scheduler.http_application.add_application(web.Application([*routes]))
    # It must come before Dask's own pages, which take every address.
    applications = scheduler.http_application.applications
    applications.insert(0, applications.pop())


def _bound_to(dask_scheduler: "Scheduler") -> tuple[str | None, int]:
    return getattr(dask_scheduler.http_server, "address", None), dask_scheduler.http_server.port


def page_address(client: "Client") -> str:
    """Dask's own link names the scheduler's host even where the dashboard listens only on that host's loopback."""
    host, port = client.run_on_scheduler(_bound_to)
    if host != "127.0.0.1":
        host = client.scheduler.address.partition("://")[2].rpartition(":")[0]
    return f"http://{host}:{port}/dtomo"


def add_dasks_own_soon(scheduler: "Scheduler") -> None:
    """To a scheduler that has started without it. Loading Bokeh takes a second, for which no job need wait."""

    def load() -> None:
        from distributed.dashboard.scheduler import connect

        with suppress(RuntimeError):  # the scheduler has ended meanwhile
            scheduler.loop.add_callback(connect, scheduler.http_application, scheduler.http_server, scheduler)

    timer = threading.Timer(JOB_HAS_BEGUN_SECONDS, load)
    timer.daemon = True
    timer.start()
