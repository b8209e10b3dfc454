"""Runs the example against the real daemon that FLEETFIT_BIN names."""

import os
import re
import secrets
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import pytest

ENV = {name: value for name, value in os.environ.items() if not name.startswith("FLEETFIT_")}


class Program:
    def __init__(self, log: Path, *command: str) -> None:
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                command, stdout=file, stderr=file, cwd=log.parent, env=ENV
            )

    def expect(self, pattern: str) -> str:
        """Waits for the pattern in the output, and returns its group."""
        deadline = time.monotonic() + 30
        while True:
            over = self.process.poll() is not None or time.monotonic() > deadline
            if found := re.search(pattern, self.log.read_text()):
                return found[1]
            assert not over, f"no {pattern!r} in:\n{self.log.read_text()}"
            time.sleep(0.02)

    def finish(self, code: int = 0) -> str:
        assert self.process.wait(60) == code, self.log.read_text()
        return self.log.read_text()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


class World:
    def __init__(self, folder: Path) -> None:
        assert os.environ.get("FLEETFIT_BIN"), "set FLEETFIT_BIN to the fleetfit binary"
        self.binary = str(Path(os.environ["FLEETFIT_BIN"]).resolve())
        self.folder = folder
        self.programs: list[Program] = []
        (folder / "token").write_text(secrets.token_hex(32))
        (folder / "fleetfit.toml").write_text(
            'auth.tokens.test = { role = "admin", file = "token" }\n'
            'pools.default.provider = { kind = "mock", start_delay = "1s" }\n'
        )

    def start(self, *command: str) -> Program:
        self.programs.append(Program(self.folder / f"{len(self.programs)}.log", *command))
        return self.programs[-1]

    def serve(self, listen: str = "127.0.0.1:0") -> tuple[Program, str]:
        flags = ["--config=fleetfit.toml", f"--listen={listen}", "--http-listen=127.0.0.1:0"]
        daemon = self.start(self.binary, "serve", *flags)
        return daemon, daemon.expect(r"serving gRPC address=(\S+)\n")

    def cli(self, endpoint: str, *args: str) -> str:
        flags = [f"--endpoint={endpoint}", "--token-file=token"]
        return self.start(self.binary, *args, *flags).finish()

    def example(self, *args: str) -> Program:
        return self.start(sys.executable, str(Path(__file__).with_name("orchestrator.py")), *args)


@pytest.fixture
def world(tmp_path: Path) -> Iterator[World]:
    world = World(tmp_path)
    yield world
    for program in world.programs:
        program.kill()


def test_a_vm_lost_while_the_watch_is_broken(world: World) -> None:
    daemon, endpoint = world.serve()
    example = world.example(endpoint, "--token-file=token", "--jobs=1", "--seconds=10")
    vm = example.expect(r"running on (\S+)\n")

    # The VM is lost on another port, so only a watch that resumes can hear of it.
    daemon.kill()
    daemon, elsewhere = world.serve()
    world.cli(elsewhere, "close", vm, "--force")
    daemon.kill()
    world.serve(endpoint)

    output = example.finish()
    assert "watch: resuming" in output
    assert re.findall(r"watch: \S+ lost (\S+)", output) == [vm]
    first, second = re.findall(r"running on (\S+)", output)
    assert first != second
    assert output.count("finished") == 1
    assert "py-" not in world.cli(endpoint, "jobs")


def test_jobs_outlive_their_first_lease(world: World) -> None:
    _, endpoint = world.serve()
    output = world.example(endpoint, "--token-file=token", "--lease=2", "--seconds=4").finish()
    assert (output.count("running on"), output.count("finished")) == (3, 3)
    assert "py-" not in world.cli(endpoint, "jobs")


def test_a_missing_token_is_not_retried(world: World) -> None:
    _, endpoint = world.serve()
    assert world.example(endpoint).finish(code=1).startswith("UNAUTHENTICATED")
