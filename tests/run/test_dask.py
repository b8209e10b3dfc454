"""The real Dask, with its workers on a local pool."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client
from fleetfit import Failed, Invalid
from fleetfit.dask import FleetfitCluster
from harness import eventually

OPTIONS = {"host": "127.0.0.1", "python": sys.executable, "memory": "1Gi"}


def test_dask_scales_adapts_and_leaves_nothing(here):
    with pytest.raises(Invalid, match="no pool"):
        FleetfitCluster(pool="none", **OPTIONS)
    with FleetfitCluster(2, **OPTIONS) as cluster, Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        ids = client.run(os.getenv, "FLEETFIT_JOB_ID").values()
        assert sorted(ids) == sorted(here.jobs())
        assert sum(client.gather(client.map(abs, range(-100, 0)))) == 5050
        cluster.scale(0)
        eventually(here.is_empty)

        cluster.adapt(minimum=0, maximum=2, interval="200ms")
        assert client.submit(pow, 2, 10).result(timeout=60) == 1024
        eventually(here.is_empty)
        cluster.adapt(minimum=1)
        client.wait_for_workers(1, timeout=60)
    assert here.jobs() == []
    eventually(here.is_empty)


def test_a_worker_that_dies_is_replaced_and_its_task_run_again(here):
    def crash_once(mark):
        if not mark.exists():
            mark.touch()
            os._exit(1)
        return "done"

    with FleetfitCluster(1, **OPTIONS) as cluster, Client(cluster) as client:
        assert client.submit(crash_once, Path("mark").resolve()).result(timeout=60) == "done"
        [before] = here.jobs()
        client.restart(timeout=60)
        assert client.submit(os.getenv, "FLEETFIT_JOB_ID").result(timeout=60) != before


def test_workers_that_cannot_start_are_tried_a_few_times_and_then_reported(here):
    python, tries = Path("python").resolve(), Path("tries").resolve()
    python.write_text(
        f'#!/bin/sh\necho >>{tries}\n[ "$(wc -l <{tries})" -gt 4 ] && exec {sys.executable} "$@"\n'
    )
    python.chmod(0o755)
    with (
        FleetfitCluster(1, **OPTIONS | {"python": str(python)}) as cluster,
        Client(cluster) as client,
    ):
        with pytest.raises(Failed, match="exit code 1 before it joined"):
            client.wait_for_workers(1, timeout=60)
        assert (tries.read_text(), here.jobs()) == ("\n" * 3, [])
        cluster.scale(1)
        client.wait_for_workers(1, timeout=60)


def test_a_killed_program_leaves_no_job_running_or_queued(here):
    here.add_settings("max_vms = 1")
    program = f"from fleetfit.dask import *; it = FleetfitCluster(3, cpu=4, **{OPTIONS}); input()"
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE) as driver:
        eventually(lambda: len(here.jobs()) == 3, 60)
        driver.kill()
        eventually(here.is_empty)
