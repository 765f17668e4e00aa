"""The body of test_soak.py, on the scheduler's host. It prints its report as JSON, and its steps to stderr."""

import json
import random
import signal
import socket
import ssl
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from itertools import chain, count, cycle
from pathlib import Path

import dask
import numpy as np
import psutil

import dtomo
from dtomo.api.requests.scan_requests import reconstruct_request, sample_scan_request
from dtomo.api.requests.system_requests import sample_request, solve_request
from dtomo.pipeline.solving.slabs import slab_plans
from dtomo.service import clusters, remote
from dtomo.service.status import ENDED
from tests.support import command_line, noisy, relative, sparse_system, unlike_slices, wait_until, write_exchange

HEAD = "10.77.0.1"
SCHEDULER = f"tls://{HEAD}:8786"
JOBS_IN_THE_QUEUE = 3
HELD_BYTES = 2 << 20  # so that the tall scan goes slab by slab
SERVE = f"""
from dtomo.cli.main import main
from dtomo.pipeline.solving.slabs import slab_plans
slab_plans.LARGEST_HELD_STATE = {HELD_BYTES}
main()
"""
CONE = dtomo.ConeBeam(np.arange(0, 360, 9), (16, 32), source_to_axis=100, source_to_detector=150, center=15.5)
STEPS = {"stop": None, "max_iterations": 12, "block_slices": 2}
PRIOR = {"samples": 2, "noise_precision": 1e2, "prior_precision": 1e4}


def on_a_scan(name, request=reconstruct_request, **options):
    return lambda folder, out: request(folder / name, out, options)


def on_a_cone(**options):
    views = noisy(np.asarray(dtomo.problems.shepp_logan_projections(CONE)), 0.01)
    return lambda _, out: reconstruct_request(views, out, {"geometry": CONE, **options})


def on_a_system(request, **options):
    return lambda _, out: request(*sparse_system(), out, options)


KINDS = {
    "cgls": on_a_scan("scan.h5", **STEPS),
    "slab by slab": on_a_scan("tall.h5", **STEPS | {"block_slices": 8}),
    "cone": on_a_cone(**STEPS | {"block_slices": 8}),
    "solution": on_a_system(solve_request, method="sirt", stop=None, max_iterations=30),
    "streaming": on_a_scan("scan.h5", method="sirt", streaming=True, **STEPS),
    "fbp": on_a_scan("tall.h5", method="fbp"),
    "posterior": on_a_system(sample_request, **PRIOR),
    "tv": on_a_scan("scan.h5", method="tv"),
    "scan's posterior": on_a_scan("scan.h5", sample_scan_request, rows="0:1", **PRIOR),
}


def say(text):
    print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


def family_of(process):
    with suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        return [parent, *parent.children(recursive=True)]
    return []


def send(processes, number):
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)


class Facility:
    def __init__(self, folder, hosts):
        self.folder = folder
        self.head, *self.hosts = hosts
        self.tls = ["--tls", str(folder / "tls")]
        self.nodes = {}
        subprocess.run(command_line("certificates", folder / "tls"), check=True, stdout=subprocess.DEVNULL)
        self.serve()

    def _start(self, command, name, **options):
        with open(self.folder / f"{name}.log", "a") as log:
            return subprocess.Popen([*command, *self.tls], stderr=log, **options)

    def serve(self):
        flags = ["--host", HEAD, "--workers", "0", "--state", self.folder / "state"]
        self.service = self._start([sys.executable, "-c", SERVE, "serve", *flags], "serve", stdout=subprocess.PIPE)
        assert SCHEDULER.encode() in self.service.stdout.readline()
        self.client = clusters.connect(SCHEDULER, self.tls[1])

    def add(self, host):
        worker = command_line("worker", SCHEDULER, "--workers", 1, "--memory-limit", "2GiB")
        self.nodes[host] = self._start(["ip", "netns", "exec", host, *worker], host, stdout=subprocess.DEVNULL)

    def link(self, host, state):
        subprocess.run(["ip", "link", "set", f"port{self.hosts.index(host) + 1}", state], check=True)

    def restart(self, number):
        self.client.close()
        self.service.send_signal(number)
        self.service.communicate()
        self.serve()


# Each fault strikes, and returns what mends it, if anything has to.


def kill_a_worker(facility, host):
    send(family_of(facility.nodes[host])[-1:], signal.SIGKILL)


def kill_a_node(facility, host):
    send(family_of(facility.nodes[host]), signal.SIGKILL)
    facility.nodes[host].wait()
    return lambda: facility.add(host)


def freeze_a_node(facility, host):
    family = family_of(facility.nodes[host])
    send(family, signal.SIGSTOP)
    return lambda: send(family, signal.SIGCONT)


def cut_a_link(facility, host):
    facility.link(host, "down")
    return lambda: facility.link(host, "up")


def add_a_node(facility, _host):
    """If all are there, the last leaves first."""
    spare = facility.hosts[-1]
    if spare in facility.nodes:
        facility.nodes[spare].terminate()
        facility.nodes[spare].wait()
    facility.add(spare)


FAULTS = {
    "worker killed": kill_a_worker,
    "node killed": kill_a_node,
    "node frozen": freeze_a_node,
    "link cut": cut_a_link,
    "node added": add_a_node,
    "service stopped": lambda facility, _: facility.restart(signal.SIGTERM),
    "service killed": lambda facility, _: facility.restart(signal.SIGKILL),
}


def a_stranger_is_answered():
    context = ssl.create_default_context()
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    with (
        suppress(ssl.SSLError, ConnectionError),
        context.wrap_socket(socket.create_connection((HEAD, 8786), 20)) as end,
    ):
        return bool(end.recv(1))
    return False


def volume_of(result):
    return np.asarray(result.x if isinstance(result, dtomo.Result) else result.mean)


class Stream:
    """Jobs of every kind in turn, so that a few are always waiting."""

    def __init__(self, facility):
        self.facility = facility
        self.turns = zip(count(), cycle(KINDS))
        self.kinds = {}
        self.unfinished = set()

    def look(self, *, submits=True):
        client = self.facility.client
        for id in list(self.unfinished):
            (status,) = remote.statuses(client, id)
            if status.state in ENDED:
                self.unfinished.remove(id)
                say(f"{self.kinds[id]} {status.state} after {status.seconds:.0f} s")
        while submits and len(self.unfinished) < JOBS_IN_THE_QUEUE:
            number, kind = next(self.turns)
            id = KINDS[kind](self.facility.folder, self.facility.folder / f"out/{number}.zarr").submit(client).id
            self.kinds[id] = kind
            self.unfinished.add(id)

    def is_under_way(self):
        self.look()
        statuses = (remote.statuses(self.facility.client, id)[0] for id in self.unfinished)
        return any(status.state == "running" and not status.trouble for status in statuses)

    def flow(self, seconds):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.look()
            time.sleep(0.3)


def strike(facility, stream, seconds, chance):
    """Every fault once, and then any, until the time is up. Those that last may outlast the wait for a silent node."""
    deadline = time.monotonic() + seconds
    longest = 1.6 * dask.utils.parse_timedelta(dask.config.get("dtomo.worker-ttl", "45s"))
    faults = Counter()
    for name in chain(chance.sample(list(FAULTS), len(FAULTS)), iter(lambda: chance.choice(list(FAULTS)), None)):
        is_first_round = faults.total() < len(FAULTS)
        if not is_first_round and time.monotonic() > deadline:
            return faults
        stream.flow(chance.uniform(2, 10) if seconds else 1)
        wait_until(stream.is_under_way, 200)
        host = chance.choice(facility.hosts[:-1])
        say(f"{name}: {host}")
        mend = FAULTS[name](facility, host)
        faults[name] += 1
        if mend:
            stream.flow(longest if is_first_round else chance.uniform(0, longest))
            mend()


def main(folder, seconds, seed, hosts):
    slab_plans.LARGEST_HELD_STATE = HELD_BYTES
    write_exchange(folder / "scan.h5", unlike_slices(4))
    write_exchange(folder / "tall.h5", unlike_slices(40))
    (folder / "out").mkdir()
    facility = Facility(folder, hosts)
    for host in facility.hosts[:-1]:
        facility.add(host)
    sockets = subprocess.check_output(["ss", "-Hltn"], text=True).splitlines()
    report = {
        "listening": sorted(line.split()[3] for line in sockets),
        "a_stranger_was_answered": a_stranger_is_answered(),
    }
    wanted = {
        kind: job(folder, folder / f"wanted/{n}.zarr").run(quietly=True) for n, (kind, job) in enumerate(KINDS.items())
    }
    assert wanted["slab by slab"].record["plan"]["way"] == "slab by slab"

    stream = Stream(facility)
    report["faults"] = strike(facility, stream, seconds, random.Random(seed))
    wait_until(lambda: stream.look() or len(stream.kinds) >= len(KINDS), 200)
    wait_until(lambda: stream.look(submits=False) or not stream.unfinished, 200)
    wait_until(lambda: len(facility.client.nthreads()) == len(facility.hosts), 200)  # all have come back

    report |= {"jobs": Counter(stream.kinds.values()), "failures": [], "differences": Counter(), "disturbed": 0}
    jobs = dtomo.jobs(facility.client)
    for id, kind in stream.kinds.items():
        status = jobs[id].status()
        if status.state != "done":
            report["failures"].append(f"{kind}: {status.state}: {status.error}")
            continue
        difference = float(relative(volume_of(jobs[id].result()), volume_of(wanted[kind])))
        report["differences"][kind] = max(report["differences"][kind], difference)
        report["disturbed"] += any("was lost" in notice or "restarted" in notice for notice in status.notices)
    report["left_over"] = [str(path) for path in folder.glob("out/*.zarr/.dtomo-*")]
    print(json.dumps(report), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
