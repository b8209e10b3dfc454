"""The built binary against mock clouds. It gets dummy credentials, and finds no others."""

import json
import os
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import pytest
from harness import BINARY, Daemon, eventually, free_address

from mocks.ec2 import Ec2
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

    def doctor(self, flags="", **options):
        """What it says, as JSON. Its exit code must agree with that, and each failure must have a remedy."""
        command = [BINARY, "doctor", "--json", *flags.split()]
        done = subprocess.run(
            command, cwd=self.folder, capture_output=True, check=False, timeout=120, **options
        )
        said = json.loads(done.stdout)
        failed = [it for it in said["checks"] if it["result"] == "failed"]
        assert done.returncode == bool(failed) != said["ok"] and all(it["remedy"] for it in failed)
        return said

    def finds(self, check, result, *words, flags=""):
        lines = self.doctor(flags)["checks"]
        own = [
            f"{it['detail']}; {it['remedy']}"
            for it in lines
            if (it["check"], it["result"]) == (check, result)
        ]
        assert any(all(word in text for word in words) for text in own), [
            it for it in lines if it["result"] != "passed"
        ]

    def fails(self, check, *words, flags=""):
        self.finds(check, "failed", *words, flags=flags)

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
def ec2(moto):
    with Ec2(moto) as cloud:
        yield cloud


@pytest.fixture(params=["hetzner", "gce", "ec2"])
def any_cloud(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def patient_on(fleet_on, tmp_path, monkeypatch):
    """A pool that has all that `init` gives one. A stand-in for ssh runs its commands here, and dials nothing."""
    stand_ins = Path(__file__).parents[1] / "run/stand-ins"
    monkeypatch.setenv("PATH", f"{stand_ins}:{os.environ['PATH']}")
    monkeypatch.setenv("STAND_IN_HOME", str(tmp_path))
    (tmp_path / "secret").write_text("0123456789abcdef" * 2)

    def patient_on(cloud, pool=None, **settings):
        usual = {"address": "public", "poll_interval": "50ms", "visibility_timeout": "1s"}
        pool = {"max_vms": 3, "ssh": {"secret_file": "secret"}} | (pool or {})
        return fleet_on(cloud, pool=pool, **usual | settings)

    return patient_on


@pytest.fixture
def moto(moto_server):
    urllib.request.urlopen(f"{moto_server}/moto-api/reset", b"").close()
    return moto_server


@pytest.fixture(scope="session")
def moto_server():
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
