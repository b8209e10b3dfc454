"""A caller that is alive keeps its jobs."""

import asyncio
import math
import re
import signal
import threading
import time
import urllib.request

from harness import eventually

import fleetfit


def test_renewals_go_on_while_the_clients_own_thread_is_busy(serve):
    daemon = serve()
    with fleetfit.Client(daemon.address) as client:
        job = client.job("a", cpu=1, lease=2)
        client._loop.call_soon_threadsafe(time.sleep, 4)
        time.sleep(4)
        assert daemon.jobs() == [job.id]


def test_every_job_hears_of_the_drain_of_its_pool_and_of_no_other(serve):
    daemon = serve("pools = { own = {}, other = {} }")

    async def main():
        async with fleetfit.AsyncClient(daemon.address) as client:
            places = (client.job(f"job-{n}", cpu=8, pool="own", lease=10) for n in range(1000))
            jobs = await asyncio.gather(*places)
            spared = await client.job("spared", cpu=8, pool="other")
            assert daemon.run("shutdown own")
            assert all(await asyncio.gather(*(job.draining(30) for job in jobs)))
            assert not await spared.draining(0.1) and len(daemon.jobs()) == 1001

    asyncio.run(main())


def test_a_drain_that_begins_during_a_move_is_heard_once_the_job_is_there(serve):
    daemon, moves, done = serve("pools.default.consolidation.interval = '100ms'"), [], []
    has_moved = threading.Event()

    def on_move(move):
        moves.append(move)
        if len(moves) == 1:
            done.append(daemon.run(f"drain {move.vm_id}"))
            move.confirm()
            has_moved.set()

    with fleetfit.Client(daemon.address) as client:
        job = client.job("a", cpu=1, on_move=on_move)
        assert daemon.run(f"drain {job.vm_id}") and has_moved.wait(30) and all(done)
        assert job.vm_id == moves[0].vm_id and job.draining(30)


def test_a_hung_standby_expires_no_lease(serve, etcd):
    """Needs etcd."""
    leader = serve(etcd)
    eventually(lambda: leader.run("status"))
    standby = serve(etcd)
    eventually(lambda: standby.run("status"))
    # Each client renews at whichever replica answers it first, so there are several.
    clients = [fleetfit.Client([standby.address, leader.address]) for _ in range(8)]
    jobs = [client.job(f"job-{n}", cpu=1, lease=3) for n, client in enumerate(clients)]
    time.sleep(1.5)
    standby.process.send_signal(signal.SIGSTOP)
    time.sleep(6)
    assert leader.jobs() == [job.id for job in jobs]
    standby.kill()
    for client in clients:
        client.close()


def test_a_refused_renewal_costs_one_question_and_no_listing(serve):
    daemon = serve()
    http = re.search(r"metrics url=http://(\S+)", (daemon.folder / "log").read_text())[1]

    def calls(method):
        with urllib.request.urlopen(f"http://{http}/metrics") as reply:
            counts = re.findall(
                rf'seconds_count{{method="\S*{method}"}} (\d+)', reply.read().decode()
            )
        return sum(map(int, counts))

    with fleetfit.Client(daemon.address) as client:
        jobs = [client.job(f"job-{n}", cpu=8, lease=60) for n in range(20)]
        listings, questions = calls("ListJobs"), calls("GetJob")
        client._loop.call_soon_threadsafe(client._keeper.tracker.refused, jobs[0].id, math.inf)
        eventually(lambda: calls("GetJob") == questions + 1)
        assert calls("ListJobs") == listings
