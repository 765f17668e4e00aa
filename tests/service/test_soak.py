"""A stream of jobs on hosts of their own, which are network namespaces that the test makes, while all goes wrong.

It brings each fault once, with short timeouts. With DTOMO_SOAK_SECONDS it goes on for that long, with the usual ones.
DTOMO_SOAK_SEED chooses another order.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import pytest

from tests.service.soak import FAULTS, KINDS

pytestmark = pytest.mark.slow
SECONDS = float(os.environ.get("DTOMO_SOAK_SECONDS", "0"))
SHORT_TIMEOUTS = {
    "DASK_DTOMO__WORKER_TTL": "5s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
}


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """The scheduler's host holds the bridge, so nothing of this network touches the machine's own."""
    names = [f"dtomo-{uuid.uuid4().hex[:6]}-{k}" for k in range(4)]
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


@pytest.mark.timeout(SECONDS + 600)
def test_every_job_ends_with_the_volume_of_an_undisturbed_run(hosts, tmp_path):
    seed = os.environ.get("DTOMO_SOAK_SEED", "0")
    script = [sys.executable, "-m", "tests.service.soak", tmp_path, str(SECONDS), seed, *hosts]
    with subprocess.Popen(
        ["ip", "netns", "exec", hosts[0], *script],
        cwd=Path(__file__).parents[2],
        env=os.environ if SECONDS else os.environ | SHORT_TIMEOUTS,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as soak:
        try:
            report = json.loads(soak.stdout.readline())
        finally:
            with suppress(ProcessLookupError):
                os.killpg(soak.pid, signal.SIGKILL)
    print(report)
    assert report["failures"] == []
    assert report["faults"].keys() == FAULTS.keys()
    assert report["jobs"].keys() == KINDS.keys()
    assert max(report["differences"].values()) < 1e-5
    assert report["left_over"] == []
    assert report["listening"] == ["10.77.0.1:8786", "127.0.0.1:8787"]
    assert not report["a_stranger_was_answered"]
