"""Two S3 servers on loopback, and a relay before them that can fail any request."""

import logging
import os
import re
import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager, suppress

import pytest

from tests.support import wait_until

LOOPBACK = "127.0.0.1"
FAULTS = ["no connection", "unavailable", "no reply", "half a reply"]
UNAVAILABLE = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


@contextmanager
def moto(_folder):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = pytest.importorskip("moto.server").ThreadedMotoServer(LOOPBACK, 0, verbose=False)
    server.start()
    yield server.get_host_and_port()[1]
    server.stop()


@contextmanager
def seaweed(folder):
    names = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
    with ExitStack() as stack:
        ports = {name: stack.enter_context(socket.create_server((LOOPBACK, 0))).getsockname()[1] for name in names}
    flags = [f"-ip={LOOPBACK}", f"-ip.bind={LOOPBACK}", f"-dir={folder}", "-s3", "-master.telemetry=false"]
    flags += ["-master.volumeSizeLimitMB=64", "-volume.minFreeSpace=0", "-s3.port.iceberg=0"]
    flags += [f"-{name}={port}" for name, port in ports.items()]
    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, ports["s3.port"])) == 0

    with (
        open(folder / "log", "w") as log,
        subprocess.Popen(["weed", "server", *flags], cwd=folder, env=os.environ | keys, stderr=log) as process,
    ):
        try:
            wait_until(lambda: listens() or process.poll() is not None)
            assert process.poll() is None, (folder / "log").read_text()[-2000:]
            yield ports["s3.port"]
        finally:
            process.kill()


@contextmanager
def reached_at(port):
    """A client of that server, which has a bucket called stores. No other server or key is known meanwhile."""
    s3fs = pytest.importorskip("s3fs")
    settings = {
        "ENDPOINT_URL": f"http://{LOOPBACK}:{port}",
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        s3fs.S3FileSystem.clear_instance_cache()
        bucket = s3fs.S3FileSystem(use_listings_cache=False)
        bucket.makedirs("stores", exist_ok=True)
        yield bucket
        s3fs.S3FileSystem.clear_instance_cache()


class Relay:
    """`fault_for` gets the first line of each request, and returns one of FAULTS, or None."""

    def __init__(self, behind):
        self.behind = behind
        self.fault_for = lambda _: None
        self.listener = socket.create_server((LOOPBACK, 0))
        self.port = self.listener.getsockname()[1]

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                far = socket.create_connection((LOOPBACK, self.behind))
                for end in near, far:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                fault = [None]  # of the request that is under way
                for direction in self._requests, self._replies:
                    threading.Thread(target=self._carry, args=(direction, near, far, fault), daemon=True).start()

    def _carry(self, direction, near, far, fault):
        with suppress(OSError):
            direction(near, far, fault)
        for end in near, far:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _requests(self, near, far, fault):
        while data := near.recv(1 << 18):
            if line := re.match(rb"[A-Z]+ /\S* HTTP/1", data):
                fault[0] = self.fault_for(line[0].decode())
            if fault[0] == "unavailable":
                near.sendall(UNAVAILABLE)
            if fault[0] in ("no connection", "unavailable"):
                return
            far.sendall(data)

    def _replies(self, near, far, fault):
        """With these faults, the server has done what it was asked."""
        while data := far.recv(1 << 18):
            if fault[0] is None or (data.startswith(b"HTTP/1.1 100") and len(data) < 30):
                near.sendall(data)
            elif fault[0] == "no reply":
                return
            elif data.endswith(b"\r\n\r\n"):  # the head alone, after which the body breaks off
                near.sendall(data)
                return
            else:
                near.sendall(data[:-2])
                return
