"""Starts real daemons on loopback, from the binary that FLEETFIT_BIN names."""

import contextlib
import json
import os
import re
import socket
import subprocess
import time
from pathlib import Path

BINARY = str(Path(os.environ["FLEETFIT_BIN"]).resolve())
GUEST = os.environ.get("FLEETFIT_TEST_SSH_GUEST")
for name in [name for name in os.environ if name.startswith("FLEETFIT_")]:
    del os.environ[name]


def eventually(look, seconds=30):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return found


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@contextlib.contextmanager
def new_etcd(tmp_path):
    """The settings for replicas on a new etcd."""
    url, peer = f"http://{free_address()}", f"http://{free_address()}"
    flags = [f"--{flag}-client-urls={url}" for flag in ("listen", "advertise")]
    flags += [f"--{flag}-peer-urls={peer}" for flag in ("listen", "initial-advertise")]
    flags += [f"--initial-cluster=default={peer}", f"--data-dir={tmp_path / 'etcd'}"]
    with subprocess.Popen(["etcd", *flags], stderr=subprocess.DEVNULL) as process:
        try:
            yield f"store = {{ kind = 'etcd', endpoints = ['{url}'], lease = '2s' }}\n"
        finally:
            process.kill()


class Daemon:
    def __init__(self, folder, config, wrapper=()):
        self.folder, self.wrapper, self.process = folder, wrapper, None
        folder.mkdir(exist_ok=True)
        (folder / "fleetfit.toml").write_text(config)

    def start(self, listen="127.0.0.1:0", http_listen="127.0.0.1:0"):
        self.kill()
        log = self.folder / "log"
        flags = ["--config=fleetfit.toml", f"--listen={listen}", f"--http-listen={http_listen}"]
        with log.open("w") as file:
            line = [*self.wrapper, BINARY, "serve", *flags]
            self.process = subprocess.Popen(line, cwd=self.folder, stderr=file)
        self.address = eventually(lambda: re.search(r"gRPC address=(\S+)\n", log.read_text()))[1]
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def run(self, line):
        command = [BINARY, *line.split(), f"--endpoint={self.address}", "--json"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        return json.loads(done.stdout) if done.returncode == 0 else None

    def jobs(self):
        return [job["job_id"] for job in eventually(lambda: self.run("jobs"))["jobs"]]
