"""A scheduler and two workers on hosts of their own, which are network namespaces that the test makes."""

import json
import os
import shutil
import subprocess
import sys
import uuid

import numpy as np
import pytest
import zarr

import dtomo
from tests.support import command_line, relative, run_command, unlike_slices, wait_until, write_exchange

pytestmark = pytest.mark.slow
SCHEDULER = "tls://10.77.0.1:8786"


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """The scheduler's host holds the bridge, so nothing of this network touches the machine's own."""
    names = [f"dtomo-{uuid.uuid4().hex[:6]}-{k}" for k in range(3)]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode:
        pytest.skip("making network namespaces needs iproute2 and the right to administer the network")
    try:
        ip("-n", names[0], "link", "add", "bridge0", "type", "bridge")
        for k, name in enumerate(names):
            link = "eth0" if k else "bridge0"
            if k:
                ip("netns", "add", name)
                ip("-n", names[0], "link", "add", f"port{k}", "type", "veth", "peer", "name", "eth0", "netns", name)
                ip("-n", names[0], "link", "set", f"port{k}", "master", "bridge0", "up")
            ip("-n", name, "address", "add", f"10.77.0.{k + 1}/24", "dev", link)
            for device in (link, "lo"):
                ip("-n", name, "link", "set", device, "up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def test_a_job_over_tls_survives_a_cut_link(hosts, tmp_path):
    scan, tls = write_exchange(tmp_path / "scan.h5", unlike_slices(4)), tmp_path / "tls"
    assert run_command("certificates", tls).returncode == 0
    quick = {
        "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
    }

    def start(host, *arguments):
        command = ["ip", "netns", "exec", host, *command_line(*arguments, "--tls", tls)]
        return subprocess.Popen(
            command, env=os.environ | quick, start_new_session=True, stdout=subprocess.PIPE, text=True
        )

    def ask(*arguments):
        return json.loads(start(hosts[0], *arguments, "--scheduler", SCHEDULER, "--json").communicate(timeout=100)[0])

    started = [start(hosts[0], "serve", "--host", "10.77.0.1", "--workers", 0)]
    try:
        assert SCHEDULER in started[0].stdout.readline()
        started += [start(host, "worker", SCHEDULER, "--workers", 1) for host in hosts[1:]]
        handshake = (
            "import socket, ssl; c = ssl.create_default_context(); c.check_hostname = False; c.verify_mode = 0; "
            "assert c.wrap_socket(socket.create_connection(('10.77.0.1', 8786), 20)).recv(1)"
        )
        stranger = subprocess.run(
            ["ip", "netns", "exec", hosts[1], sys.executable, "-c", handshake], capture_output=True, text=True
        )
        assert "SSL" in stranger.stderr or "AssertionError" in stranger.stderr or "Reset" in stranger.stderr
        listening = subprocess.check_output(["ip", "netns", "exec", hosts[0], "ss", "-Hltn"], text=True)
        assert {line.split()[3] for line in listening.splitlines()} == {"10.77.0.1:8786", "127.0.0.1:8787"}
        flags = "--method", "sirt", "--stop", "none", "--max-iterations", 200, "--block-slices", 1
        id = ask("submit", scan, tmp_path / "out.zarr", *flags)["id"]
        wait_until((tmp_path / "out.zarr.scratch/checkpoint.json").exists)
        ip("-n", hosts[0], "link", "set", "port2", "down")
        assert ask("status", id)["state"] == "running"
        wait_until(lambda: not (tmp_path / "out.zarr.scratch").exists(), 200)
        wait_until(lambda: ask("status", id)["state"] == "done")
    finally:
        for process in started:
            os.killpg(process.pid, 9)
            process.communicate()
    wanted = dtomo.reconstruct(scan, method="sirt", stop=None, max_iterations=200)
    assert relative(zarr.open_group(tmp_path / "out.zarr")["0"][:], np.asarray(wanted.x)) < 1e-6
