"""Tasks from the library, on a local pool."""

import asyncio
import io
import os
import tarfile
import threading
from pathlib import Path

import pytest
from harness import Daemon

import fleetfit
from fleetfit._tasks.outputs import unpack

TOKEN = "the-owners-token-0123456789"
CONFIG = "auth.tokens.a = { role = 'admin', file = 'token' }\npools.default.provider.kind = 'local'"


@pytest.fixture
def local(tmp_path, monkeypatch):
    daemon = Daemon(tmp_path / "daemon", CONFIG)
    (daemon.folder / "token").write_text(TOKEN)
    monkeypatch.setenv("FLEETFIT_TOKEN", TOKEN)
    monkeypatch.setenv("FLEETFIT_ENDPOINT", daemon.start().address)
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    yield daemon
    daemon.run("shutdown default --force --wait --timeout=3s")
    daemon.kill()


def test_an_array_from_submit_to_fetch(local):
    Path("data").write_bytes(os.urandom(5 << 20))
    steps = [
        ["sh", "-c", "mkdir out; mv data out; ln -s data out/link"],
        ["sh", "-c", "echo $A $B; exit $FLEETFIT_INDEX"],
    ]
    options = {"cpu": 0.5, "copy": "data", "fetch": "out", "env": {"A": "1"}, "secrets": {"B": "2"}}
    with fleetfit.Client() as client:
        sweep = client.submit(steps, name="sweep", array=range(3), labels={"k": "v"}, **options)
        assert (
            client.submit(steps, name="sweep", array="0-2", labels={"k": "v"}, **options).id
            == "sweep"
        )
        outcome = sweep.wait()
        assert (outcome.exit_code, outcome.succeeded, outcome.failed) == (1, 1, 2)
        assert [it.index for it in client.tasks(states=["failed"], labels={"k": "v"})] == [1, 2]
        one = client.task("sweep.2")
        assert (one.wait().task.attempts[0].end, one.wait().exit_code, one.log().stdout) == (
            "exited",
            2,
            b"1 2\n",
        )
        sweep.fetch("results")
        assert Path("results/sweep.1/out/link").read_bytes() == Path("data").read_bytes()
        assert (sweep.rerun(), sweep.wait().failed, sweep.forget()) == (2, 2, 3)
        with pytest.raises(fleetfit.NotFound):
            sweep.wait()


def test_a_wait_and_a_follower_outlast_a_restart_and_their_patience(local):
    with fleetfit.Client(patience=0.5) as client:
        task = client.submit(
            ["sh", "-c", "for n in $(seq 100); do echo $n; sleep 0.03; done"], cpu=1
        )
        with pytest.raises(fleetfit.TimedOut):
            task.wait(timeout=0.1)
        parts = task.follow()
        first = next(parts)
        local.kill()
        threading.Timer(1.5, local.start, [local.address]).start()
        assert (first.stdout + b"".join(it.stdout for it in parts)).split() == [
            b"%d" % n for n in range(1, 101)
        ]
        assert task.wait().exit_code == 0


def test_asyncio_cancels_and_a_tasks_job_is_not_adopted(local):
    async def main():
        async with fleetfit.AsyncClient() as client:
            task = await client.submit(
                ["sh", "-c", "echo up; sleep 60"], cpu=1, labels={"k": "v"}, fetch="none"
            )
            async for part in task.follow():
                assert part.stdout == b"up\n"
                break
            assert len(await client.jobs(labels={"k": "v"})) == 1
            assert await client.jobs(labels={"k": "v"}, adopt=True) == []
            assert (await task.cancel(), (await task.wait()).task.state) == (1, "cancelled")
            with pytest.raises(fleetfit.Failed, match="cannot fetch none"):
                await task.fetch()

    asyncio.run(main())


def test_a_folder_goes_without_the_fleets_secrets_and_what_is_excluded(local, caplog):
    for name, text in {
        "in/.env": f"T={TOKEN}",
        "in/a.log": "",
        "in/build/b": "",
        "in/own": "1",
        "data": "2",
    }.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    for name, target in {
        "kept": "own",
        "followed": "../data",
        "secret": ".env",
        "far": "/nowhere",
    }.items():
        os.symlink(target, f"in/{name}")
    with fleetfit.Client() as client:
        script = "cd in; find . -type f | sort; cat kept followed secret"
        task = client.submit(["sh", "-c", script], cpu=1, copy="in", exclude=["*.log", "in/build/"])
        task.wait()
        assert task.log().stdout == b"./followed\n./own\n12"
    assert all(name in caplog.text for name in ("in/.env", "in/far", "in/secret"))


@pytest.mark.parametrize(
    "entries",
    [
        ["../kept"],
        ["kept"],
        ["out/../kept"],
        ["out->.."],
        ["out/up->..", "out/up/kept"],
        ["out/a->.", "out/up->a/.."],
    ],
)
def test_no_archive_writes_outside_what_was_asked_for(tmp_path, entries):
    def fetch(names):
        with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w") as tar:
            for name, is_link, target in (it.partition("->") for it in names):
                entry = tarfile.TarInfo(name)
                entry.type, entry.linkname = tarfile.SYMTYPE if is_link else tarfile.REGTYPE, target
                tar.addfile(entry)
        archive.seek(0)
        try:
            return unpack(archive, ["out"], tmp_path / "to", None)
        except tarfile.TarError as error:
            return [error]

    (tmp_path / "to").mkdir()
    kept = [tmp_path / "kept", tmp_path / "to/kept"]
    for file in kept:
        file.write_text("mine")
    assert fetch(entries)
    fetch(["out/kept", "out/up/kept"])
    assert [file.read_text() for file in kept] == ["mine"] * 2


def test_a_follower_never_goes_on_with_a_later_task_of_the_same_name(local):
    with fleetfit.Client() as client:
        task = client.submit(["sh", "-c", "echo old; sleep 60"], cpu=0.1, name="a")
        parts = task.follow()
        assert next(parts).stdout == b"old\n"
        local.start(local.address)
        task.cancel(), task.wait(), task.forget()
        assert client.submit(["echo", "the new one"], cpu=0.1, name="a").wait().exit_code == 0
        with pytest.raises(fleetfit.NotFound, match="forgotten"):
            next(parts)


def test_odd_ids_attempts_and_time_outs(local):
    with fleetfit.Client() as client:
        task = client.submit(["true"], cpu=0.1)
        assert task.wait() == task.wait(0)
        for mistake in (
            lambda: client.task(""),
            lambda: task.log(-1),
            lambda: task.fetch(attempt=-1),
        ):
            with pytest.raises(fleetfit.Invalid):
                mistake()


def test_a_fetch_takes_nothing_from_a_later_array_of_the_same_name(local, monkeypatch):
    with fleetfit.Client() as client:

        def finished(word):
            array = client.submit(
                ["sh", "-c", f"echo {word} >out"], cpu=0.1, name="a", array="0-1", fetch="out"
            )
            assert array.wait().exit_code == 0
            return array

        old = finished("old")
        listed = old.list()
        old.forget()
        finished("new")

        async def listed_before(*_):
            return listed

        monkeypatch.setattr(client._tasks, "find", listed_before)
        with pytest.raises(fleetfit.Failed, match="forgotten"):
            old.fetch()
        assert list(Path().rglob("out")) == []
