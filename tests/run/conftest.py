"""`fleetfit run` and its adapters, against the built binary. They need ssh and the installed package."""

import os
import subprocess
from pathlib import Path

import pytest
from harness import BINARY, Daemon

os.environ["PATH"] = f"{Path(BINARY).parent}:{os.environ['PATH']}"


class Fleet(Daemon):
    def spawn(self, flags, *command, **options):
        line = [BINARY, "run", f"--endpoint={self.address}", *flags.split(), "--", *command]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(line, **{"bufsize": 0, **pipes, **options})

    def call(self, flags, *command, input=b"", **options):
        """Returns the exit code, the output and the errors."""
        with self.spawn(flags, *command, **options) as process:
            try:
                output, errors = process.communicate(input, timeout=600)
            finally:
                process.kill()
        return process.returncode, output, errors.decode(errors="replace")

    def is_empty(self):
        return self.jobs() == [] and self.run("vms")["vms"] == []


@pytest.fixture(scope="session")
def fleet_class():
    return Fleet


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A real daemon whose VMs are this machine, through stand-ins for ssh and systemd."""
    monkeypatch.setenv("PATH", f"{Path(__file__).parent / 'stand-ins'}:{os.environ['PATH']}")
    monkeypatch.setenv("STAND_IN_HOME", str(tmp_path))
    (tmp_path / "secret").write_text("0123456789abcdef" * 2)
    config = """[pools.default]
        provider = { kind = 'command', command = ['cloud'], poll_interval = '50ms', visibility_timeout = '0s' }
        ssh.secret_file = '../secret'
        vm_types = [{ name = 'a', capacity = { cpu = 4, memory = '8Gi', gpu = 2 }, devices = ['gpu'] }]
    """
    fleet = Fleet(tmp_path / "daemon", config).start()
    monkeypatch.setenv("FLEETFIT_ENDPOINT", fleet.address)
    yield fleet
    fleet.kill()
