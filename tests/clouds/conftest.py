"""The built binary against mock clouds. It gets dummy credentials, and finds no others."""

import json
import os
import subprocess
import sys
import tempfile

import pytest
from harness import BINARY, Daemon, eventually, free_address

from mocks.gce import Gce
from mocks.hetzner import Hetzner

for name in list(os.environ):
    if (
        name.startswith(("AWS_", "GOOGLE_", "GCE_", "CLOUDSDK_", "HCLOUD_"))
        or "proxy" in name.lower()
    ):
        del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="DUMMY",
    AWS_SECRET_ACCESS_KEY="dummy-secret",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    CLOUDSDK_CONFIG=os.devnull,
    NO_GCE_CHECK="true",
)


def toml(value):
    if isinstance(value, dict):
        pairs = [f"{json.dumps(key)} = {toml(it)}" for key, it in value.items() if it is not None]
        return f"{{ {', '.join(pairs)} }}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


class Fleet(Daemon):
    """One pool on a mock, in which each job of one CPU takes a VM."""

    def __init__(self, cloud, folder, types=({},), pool=None, **provider):
        self.cloud = cloud
        provider = {"kind": type(cloud).__name__.lower()} | cloud.settings(folder) | provider
        types = [{"name": cloud.small, "capacity": {"cpu": 1}} | own for own in types]
        pool = {"provider": provider, "vm_types": types} | (pool or {})
        super().__init__(folder, f"pools.default = {toml(pool)}")

    def command(self, line):
        """The exit code, and all that it prints."""
        command = [BINARY, *line.split(), "--config=fleetfit.toml"]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False)
        return done.returncode, done.stdout + done.stderr

    def place(self, count, first=0):
        for number in range(first, first + count):
            assert self.run(f"place job-{number} cpu=1")

    def listed(self, what):
        return eventually(lambda: self.run(what))[what]

    def settles_on(self, count, seconds=60):
        """That many jobs run, each on a VM of its own, and the cloud has no other."""

        def is_settled():
            running = [job for job in self.listed("jobs") if job["state"] == "JOB_STATE_RUNNING"]
            own = [vm["provider_id"] for vm in self.listed("vms")]
            return len(running) == len(own) == count and set(own) == self.cloud.vms().keys()

        eventually(is_settled, seconds)

    def leaves_nothing(self):
        assert self.run("shutdown default --force --wait --timeout=90s") is not None
        assert self.cloud.vms() == {}

    def says(self, text):
        eventually(lambda: text in json.dumps(self.run("status")), seconds=60)

    def log(self):
        return (self.folder / "log").read_text()


@pytest.fixture
def hetzner():
    with Hetzner() as cloud:
        yield cloud


@pytest.fixture
def gce():
    with Gce() as cloud:
        yield cloud


@pytest.fixture(params=["hetzner", "gce"])
def cloud(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def fleet_on(tmp_path):
    fleets = []

    def fleet_on(cloud, **settings):
        fleets.append(Fleet(cloud, tmp_path, **{"poll_interval": "200ms"} | settings))
        return fleets[-1]

    yield fleet_on
    for fleet in fleets:
        fleet.kill()


@pytest.fixture
def moto():
    host, port = free_address().split(":")
    line = [sys.executable, "-m", "moto.server", "--host", host, "--port", port]
    with tempfile.TemporaryFile() as log, subprocess.Popen(line, stdout=log, stderr=log) as process:
        eventually(lambda: b"Running on" in os.pread(log.fileno(), 4096, 0), 120)
        yield f"http://{host}:{port}"
        process.kill()


@pytest.fixture
def typed(tmp_path):
    """Runs a command, checks its exit code, and gives its output or else its errors."""

    def typed(line, code=0):
        command = [BINARY, *line.split()]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout if code == 0 else done.stderr

    return typed
