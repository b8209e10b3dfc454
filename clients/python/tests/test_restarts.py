"""A program restarts without ending its jobs, and so does a daemon that is restored."""

import asyncio
import signal
import subprocess
import sys
import time

import pytest
from harness import BINARY, eventually

import fleetfit

SESSION = {"cpu": 8, "lease": 2, "labels": {"game": "arena"}}


def restore_unseen(daemon):
    """The new history passes the old one's revision first, so a watch resumes with no error."""
    address = daemon.address
    daemon.kill()
    (daemon.folder / "fleetfit-data").rename(daemon.folder / "old")
    subprocess.run([BINARY, "restore", "fleet.bak"], cwd=daemon.folder, check=True)
    daemon.start()
    for n in range(10):
        assert daemon.run(f"place other-{n} cpu=1")
    daemon.start(address)


def test_the_last_program_to_adopt_a_job_holds_it_and_the_other_is_told(serve):
    daemon = serve()
    with fleetfit.Client(daemon.address) as second:
        with fleetfit.Client(daemon.address) as first:
            old = first.job("a", adopt=True, **SESSION)
            with pytest.raises(fleetfit.Conflict):
                second.job("a", **SESSION)
            with pytest.raises(fleetfit.Conflict, match="other resources"):
                second.job("a", adopt=True, **SESSION | {"cpu": 1})
            assert daemon.run(f"drain {old.vm_id}")
            new = second.job("a", adopt=True, **SESSION)
            assert new.vm_id == old.vm_id and new.draining(30)
            assert old.lost(30).reason == "JOB_ADOPTED"
        time.sleep(3)
        assert daemon.jobs() == ["a"] and not new.lost(0)
    assert daemon.jobs() == []


def test_detached_jobs_are_listed_and_adopted_whether_they_run_or_wait(serve):
    daemon = serve("pools.default.max_vms = 2")
    with fleetfit.Client(daemon.address) as first:
        first.job("runs", **SESSION | {"lease": 5}).detach()
        first.job("unlabelled", cpu=8).detach()
    assert daemon.run("place waits cpu=8 --queue --label game=arena")

    async def restarted():
        async with fleetfit.AsyncClient(daemon.address) as client:
            runs, waits = await client.jobs(labels={"game": "arena"})
            assert (runs.is_running, runs.labels) == (True, {"game": "arena"})
            assert waits.reason.endswith("number 1 of 1, and the pool is at max_vms = 2")
            with pytest.raises(fleetfit.Invalid):
                await client.jobs(adopt=True)
            runs, waits = await client.jobs(labels={"game": "arena"}, adopt=True)
            assert runs.address and not waits.address
            assert await client.jobs(labels={"game": "arena"}, adopt=True) == []
            assert not await runs.lost(6)
            await runs.release()
            await asyncio.to_thread(eventually, lambda: waits.address)

    asyncio.run(restarted())
    assert daemon.jobs() == ["unlabelled"]


def test_a_job_that_a_restored_backup_has_on_an_earlier_vm_is_lost(serve):
    daemon = serve("pools.default.consolidation.interval = '100ms'")
    with fleetfit.Client(daemon.address) as client:
        job = client.job("a", cpu=1, on_move=lambda move: move.confirm())
        first = job.vm_id
        assert daemon.run(f"backup {daemon.folder}/fleet.bak") and daemon.run(f"drain {first}")
        eventually(lambda: job.vm_id != first)
        restore_unseen(daemon)
        loss = job.lost(30)
        assert loss.reason == "JOB_MISPLACED" and job.vm_id in str(loss) and first in str(loss)


def test_a_request_can_be_a_task_and_cancelling_that_releases_it(serve):
    daemon = serve("pools.default.max_vms = 1")

    async def main():
        async with fleetfit.AsyncClient(daemon.address) as client:
            job = await asyncio.create_task(client.job("a", cpu=8))
            queued = asyncio.create_task(client.job("b", cpu=8, queue=True))
            await asyncio.to_thread(eventually, lambda: daemon.jobs() == [job.id, "b"])
            queued.cancel()
            await asyncio.to_thread(eventually, lambda: daemon.jobs() == [job.id])

    asyncio.run(main())


def test_a_programs_own_stubs_can_be_imported_beside_the_package(tmp_path):
    (tmp_path / "fleetfit/v1").mkdir(parents=True)
    (tmp_path / "fleetfit/v1/fleetfit_pb2.py").write_text("OWN = True")
    program = "from fleetfit.v1.fleetfit_pb2 import OWN; from fleetfit import Client"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def test_an_adoption_that_fails_leaves_the_job_running_and_can_be_tried_again(serve):
    daemon, needs = serve(), SESSION | {"lease": 60}
    with fleetfit.Client(daemon.address) as client:
        client.job("a", **needs).detach()
        daemon.process.send_signal(signal.SIGSTOP)
        for name in ("a", "new"):
            with pytest.raises(fleetfit.TimedOut):
                client.job(name, adopt=True, timeout=0.2, **needs)
        daemon.process.send_signal(signal.SIGCONT)
        eventually(lambda: (daemon.run("jobs new") or {"job": {}})["job"].get("end_time"))
        [job] = client.jobs(labels=SESSION["labels"], adopt=True)
        assert job.id == "a" and job.labels == SESSION["labels"]


def test_a_restore_loses_no_adopted_job_and_hides_no_newer_one(serve):
    daemon = serve()
    with fleetfit.Client(daemon.address) as client:
        client.job("a", cpu=1).detach()
        assert daemon.run(f"backup {daemon.folder}/fleet.bak")
        adopted, newer = client.job("a", cpu=1, adopt=True), client.job("newer", cpu=1)
        restore_unseen(daemon)
        assert newer.lost(30)
        eventually(lambda: "fleetfit/adoptions" in daemon.run("jobs a")["job"]["labels"])
        assert not adopted.lost(0)
        adopted.release()
        assert "a" not in daemon.jobs()


def test_a_program_can_detach_its_jobs_as_it_exits(serve):
    daemon = serve()
    program = f"""
import atexit, fleetfit
client = fleetfit.Client("{daemon.address}")
atexit.register(lambda: kept.detach())
kept, released = client.job("kept", cpu=1), client.job("released", cpu=1)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert daemon.jobs() == ["kept"]
