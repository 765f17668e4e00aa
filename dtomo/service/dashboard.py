"""The read-only /dtomo page. Dask has no public way to add one, so all that rests on its internals is here."""

import asyncio
from typing import Any

from tornado import web

MOST_JOBS_SHOWN = 20

# Every address in it is relative, so it works behind a proxy's path prefix.
PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>dtomo</title>
<link rel="icon" href="data:,">
<body style="font:15px system-ui,sans-serif;max-width:1050px;margin:16px auto;padding:0 12px">
<h2 style="display:inline">dtomo jobs</h2> &nbsp; <a href="status">Dask's dashboard</a>
<span id="lost" hidden>· not connected</span>
<div id="jobs">%s</div>
<script>
async function refresh() {
  try {
    const answer = await fetch("?cards=1", {cache: "no-store"});
    if (answer.ok) document.getElementById("jobs").innerHTML = await answer.text();
    document.getElementById("lost").hidden = answer.ok;
  } catch (error) {
    document.getElementById("lost").hidden = false;
  }
  setTimeout(refresh, 1000);
}
setTimeout(refresh, 1000);
</script></body></html>"""


def _cards(statuses: list[dict[str, Any]]) -> str:
    from dtomo.plot.cards import job_card

    return "".join(map(job_card, statuses)) or "<p>No jobs yet. Start one with <code>dtomo submit</code>.</p>"


class Page(web.RequestHandler):
    def initialize(self, jobs: Any) -> None:
        self.jobs = jobs

    async def get(self) -> None:
        newest_first = sorted(self.jobs.records.values(), key=lambda record: (record.ended is not None, -record.began))
        statuses = [record.status(curves=True) for record in newest_first[:MOST_JOBS_SHOWN]]
        cards = await asyncio.to_thread(_cards, statuses)
        self.write(cards if self.get_argument("cards", None) else PAGE % cards)


def add_page(scheduler: Any, jobs: Any) -> None:
    routes = [(r"(?:/.*)?/dtomo", Page, {"jobs": jobs})]
    scheduler.http_application.add_application(web.Application(routes))
    applications = scheduler.http_application.applications
    applications.insert(0, applications.pop())


def _bound(dask_scheduler: Any) -> tuple[Any, Any]:
    return getattr(dask_scheduler.http_server, "address", None), dask_scheduler.http_server.port


def page_address(client: Any) -> str:
    """Dask's own link names the scheduler's host even where the dashboard listens only on that host's loopback."""
    host, port = client.run_on_scheduler(_bound)
    if host != "127.0.0.1":
        host = client.scheduler.address.partition("://")[2].rpartition(":")[0]
    return f"http://{host}:{port}/dtomo"
