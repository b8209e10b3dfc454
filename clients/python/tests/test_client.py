"""The installed package, against the real daemon."""

import asyncio
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pytest
from harness import eventually, free_address

import fleetfit

ROOT = Path(__file__).parents[3]
LEASE = 6
SHORT_HISTORY = "history = { events = 20, snapshot_every = 20 }\n"


def test_it_holds_200_jobs_through_a_kill_a_lost_vm_and_trimmed_history(serve):
    daemon = serve(SHORT_HISTORY)
    address = daemon.address
    with fleetfit.Client(address) as client, ThreadPoolExecutor(50) as threads:
        jobs = list(threads.map(lambda n: client.job(f"job-{n}", cpu=1, lease=LEASE), range(200)))
        lost = [job for job in jobs if job.vm_id == jobs[0].vm_id]
        held = [job for job in jobs if job not in lost]

        # On another port, the daemon moves on where the client cannot see it.
        daemon.start()
        assert daemon.run(f"close {lost[0].vm_id} --force") and daemon.run(f"drain {held[0].vm_id}")
        unseen = daemon.run("status")["revision"]
        while daemon.run("status")["oldest_revision"] <= unseen:
            assert daemon.run("bench --duration 10ms --live 50 --in-flight 1")
        daemon.start(address)

        assert all("operator" in str(job.lost(30)) for job in lost)
        assert "operator" in held[0].draining(30).reason
        time.sleep(LEASE + 1)
        assert sorted(daemon.jobs()) == sorted(job.id for job in held)
        assert not any(job.lost(0) for job in held)
    assert daemon.jobs() == []


def test_it_holds_200_jobs_through_a_failover(serve, etcd):
    """Needs etcd."""
    old = serve(etcd + SHORT_HISTORY)
    old.jobs()
    new = serve(etcd + SHORT_HISTORY)

    async def hold():
        async with fleetfit.AsyncClient([old.address, new.address]) as client:
            lease = timedelta(seconds=LEASE)
            jobs = await asyncio.gather(
                *(client.job(f"{n}", cpu=1, lease=lease) for n in range(200))
            )
            old.kill()
            eventually(lambda: new.run(f"close {jobs[0].vm_id} --force"))
            assert isinstance(await jobs[0].lost(30), fleetfit.Lost)
            time.sleep(LEASE + 1)  # noqa: ASYNC251 - a blocked event loop must lose no lease
            held = [job.id for job in jobs if not await job.lost(0)]
            assert sorted(new.jobs()) == sorted(held) and len(held) == 192

    asyncio.run(hold())
    assert new.jobs() == []


def test_a_leader_that_hangs_ends_no_job(serve, etcd):
    """Needs etcd."""
    old = serve(etcd.replace("'2s'", "'5s'"))
    old.jobs()
    new = serve(etcd.replace("'2s'", "'5s'"))
    with fleetfit.Client([old.address, new.address]) as client:
        job = client.job("a", cpu=1, lease=3)
        old.process.send_signal(signal.SIGSTOP)
        assert job.lost(14) is None and new.jobs() == ["a"]


def test_a_token_that_is_replaced_leaks_no_job(serve, tmp_path):
    (token := tmp_path / "token").write_text("a" * 16)
    daemon = serve(f"auth.tokens.a = {{ role = 'place', file = '{token}' }}")
    with fleetfit.Client(daemon.address, token_file=token) as client:
        job = client.job("a", cpu=1)
        token.write_text("b" * 16)
        daemon.process.send_signal(signal.SIGHUP)
        eventually(lambda: "revoked" in (daemon.folder / "log").read_text())
        time.sleep(0.2)
        job.release()
        assert (job.lost(), job.draining()) == (None, None)
    assert daemon.run(f"jobs --token-file {token}")["jobs"] == []


def test_errors_are_typed_and_a_job_that_is_given_up_is_released(serve):
    daemon = serve(
        "pools.slow.provider = { kind = 'mock', start_delay = '1h' }\npools.default.max_vms = 1"
    )
    with fleetfit.Client(daemon.address) as client:
        with pytest.warns(UserWarning, match="write 512Mi") as warned:
            job = client.job("a", cpu=8, memory="512m")
        assert warned[0].filename == __file__
        for kind, name, needs in [
            (fleetfit.Conflict, "a", {"cpu": 1}),
            (fleetfit.Limit, "b", {"cpu": 1}),
            (fleetfit.Invalid, "b", {"cpu": "lots"}),
            (fleetfit.Invalid, "b", {"cpu": 1, "lease": "30s"}),
            (fleetfit.Invalid, "b", {"cpu": 1, "priority": 2**31}),
            (fleetfit.Invalid, "b", {"cpu": 1, "max_per_vm": 1}),
            (TypeError, "b", {"cpus": 1}),
            (fleetfit.NotFound, "b", {"cpu": 1, "pool": "none"}),
            (fleetfit.TimedOut, "b", {"cpu": 1, "pool": "slow", "timeout": 0.1}),
        ]:
            with pytest.raises(kind):
                client.job(name, **needs)
        del job
        eventually(lambda: daemon.jobs() == [])
    with (
        fleetfit.Client(free_address(), patience=0.1) as client,
        pytest.raises(fleetfit.Unavailable, match="fleetfit serve"),
    ):
        client.job("a", cpu=1)


def test_a_queued_job_is_kept_through_its_lease_and_a_kill(serve):
    daemon = serve("pools.default.max_vms = 1")
    assert daemon.run("place first cpu=8 --wait")
    with fleetfit.Client(daemon.address) as client, ThreadPoolExecutor() as threads:
        queued = threads.submit(client.job, "next", cpu=8, lease=2, priority=3)
        time.sleep(3)
        assert daemon.start(daemon.address).run("jobs next")["job"]["priority"] == 3
        daemon.run("release first")
        assert queued.result(30).address == "mock-1.invalid"


def test_a_move_is_declined_or_confirmed_by_its_callback(serve):
    daemon = serve("pools.default.consolidation = { timeout = '200ms', interval = '100ms' }")
    asked = []

    def second_time(move):
        asked.append(move.address)
        if len(asked) == 2:
            move.confirm()

    async def at_once(move):
        await move.confirm()

    async def hold():
        async with fleetfit.AsyncClient(daemon.address) as client:
            job = await client.job("b", cpu=8, on_move=at_once)
            old = job.vm_id
            daemon.run(f"drain {old}")
            await asyncio.to_thread(eventually, lambda: job.vm_id != old)

    with fleetfit.Client(daemon.address) as client:
        job = client.job("a", cpu=8, on_move=second_time)
        daemon.run(f"drain {job.vm_id}")
        eventually(lambda: len(asked) == 2 and job.address == asked[1])
        assert daemon.run("jobs a")["job"]["vm_id"] == job.vm_id
        threading.Timer(0.3, daemon.run, [f"drain {job.vm_id}"]).start()
        assert job.draining(30)
    asyncio.run(hold())


def test_a_late_confirmation_is_not_taken_for_the_next_move_to_the_same_vm(serve):
    daemon = serve("pools.default.consolidation = { timeout = '500ms', interval = '100ms' }")
    steps = []

    def asked_for():
        return (daemon.run("jobs a")["job"].get("move") or {}).get("move_id")

    def late_at_first(move):
        steps.append("asked")
        if len(steps) == 1:
            first = asked_for()
            eventually(lambda: asked_for() not in (None, first))
        try:
            move.confirm()
            steps.append("moved")
        except fleetfit.Error:
            time.sleep(0.05)
            steps.append("cleaned up")

    with fleetfit.Client(daemon.address) as client:
        job = client.job("a", cpu=4, on_move=late_at_first)
        with client.job("fills", cpu=4), client.job("keeps-the-second-vm", cpu=1):
            daemon.run(f"drain {job.vm_id}")
            eventually(lambda: "moved" in steps)
    assert steps[:3] == ["asked", "cleaned up", "asked"]


def test_a_place_that_is_given_up_while_the_daemon_hangs_leaks_nothing(serve):
    daemon = serve()
    with fleetfit.Client(daemon.address) as client, client.job("a", cpu=1):
        daemon.process.send_signal(signal.SIGSTOP)
        os.waitpid(daemon.process.pid, os.WUNTRACED)
        with pytest.raises(fleetfit.TimedOut):
            client.job("b", cpu=1, timeout=0.2)
        daemon.process.send_signal(signal.SIGCONT)
        eventually(lambda: daemon.run("jobs b") and daemon.jobs() == ["a"])


def test_tls_and_the_token_come_from_the_commands_variables(serve, tmp_path, monkeypatch):
    secrets = tmp_path / "secrets"
    subprocess.run([ROOT / "deploy/make-secrets.sh", secrets], check=True, capture_output=True)
    config = (ROOT / "deploy/config/secure.toml").read_text()
    monkeypatch.setenv(
        "FLEETFIT_ENDPOINT", serve(config.replace('"secrets/', '"../secrets/')).address
    )
    monkeypatch.setenv("FLEETFIT_CA_FILE", str(secrets / "ca.crt"))
    with fleetfit.Client() as client, pytest.raises(fleetfit.Denied):
        client.job("a", cpu=1)
    (secrets / "saved").write_text((secrets / "place.token").read_text(), "utf-16", newline="\r\n")
    monkeypatch.setenv("FLEETFIT_TOKEN_FILE", str(secrets / "saved"))
    with fleetfit.Client() as client:
        assert client.job("a", cpu=1).address == "mock-1.invalid"


def test_the_guides_lines_work_and_a_program_that_just_ends_leaks_nothing(serve):
    daemon = serve()
    guide = (ROOT / "docs/guides/placement.md").read_text()
    example = guide.split("```python\n")[1].split("```")[0]
    careless = "\nkept = fleetfit.Client('127.0.0.1:50051').job('kept', cpu=1)"
    program = (example + careless).replace("127.0.0.1:50051", daemon.address)
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert (done.stdout, done.stderr, daemon.jobs()) == (b"mock-1.invalid\n", b"", [])


def test_the_example_outlives_a_lost_vm(serve):
    daemon = serve()
    command = [sys.executable, ROOT / "clients/python/example.py", daemon.address, "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as example:
        assert all("is running at mock-1" in example.stdout.readline() for _ in range(3))
        daemon.run(f"close {daemon.run('vms')['vms'][0]['vm_id']} --force")
        rest = example.stdout.read()
    assert [rest.count(words) for words in ("was lost", "at mock-2", "is done")] == [3] * 3, rest
    assert (example.returncode, daemon.jobs()) == (0, [])
