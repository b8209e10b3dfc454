"""A Dask cluster whose workers are fleetfit jobs."""

import asyncio
import contextlib
import math
import subprocess
from collections.abc import Sequence
from typing import Any

from dask.utils import parse_bytes
from distributed import Scheduler, SpecCluster
from distributed.deploy.spec import ProcessInterface

from ._command import run_line
from ._errors import Invalid

__all__ = ["FleetfitCluster"]


class _Worker(ProcessInterface):
    def __init__(
        self, scheduler: str, name: object, line: list[str], nthreads: int, memory_limit: int
    ) -> None:
        super().__init__()
        # Without a nanny, a worker that dies gives its room back.
        flags = [f"--name={name}", f"--nthreads={nthreads}", f"--memory-limit={memory_limit}"]
        self._line = [
            *line,
            *flags,
            "--no-nanny",
            "--no-dashboard",
            "--death-timeout=60",
            scheduler,
        ]
        self._process: asyncio.subprocess.Process | None = None

    async def start(self) -> None:
        # In a session of its own, so that Ctrl-C in a notebook or a prompt ends no worker.
        self._process = await asyncio.create_subprocess_exec(
            *self._line, stdin=subprocess.DEVNULL, start_new_session=True
        )
        await super().start()

    async def close(self) -> None:
        if process := self._process:
            self._process = None
            with contextlib.suppress(ProcessLookupError):
                process.terminate()
            await process.wait()
        await super().close()


class FleetfitCluster(SpecCluster):
    """Runs the scheduler here, and each worker with `fleetfit run`. Use `scale` or `adapt`.

    `host` is an address of this machine that the VMs can reach. The scheduler listens there, and
    trusts whoever connects. `python` is an interpreter on the VMs, or in `image`, with this version
    of distributed. `run_options` and `worker_options` go to `fleetfit run` and `dask worker`.
    """

    def __init__(
        self,
        n_workers: int = 0,
        *,
        host: str,
        cpu: float = 1,
        memory: int | str = "2Gi",
        gpu: float = 0,
        pool: str | None = None,
        image: str | None = None,
        python: str = "python3",
        run_options: Sequence[str] = (),
        worker_options: Sequence[str] = (),
        scheduler_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        flags = [("pool", pool), ("image", image), ("label", "class=dask-worker")]
        line = run_line({"cpu": cpu, "memory": memory, "gpu": gpu}, flags, run_options)
        if not any(word.startswith("--retries") for word in run_options):
            line.append("--retries=3")
        # A mistake would otherwise show only as workers that never come.
        trial = subprocess.run([*line, "--dry-run", "--", python], capture_output=True, check=False)
        if trial.returncode:
            raise Invalid(trial.stderr.decode(errors="replace").strip().removeprefix("error: "))
        worker = {
            "line": [*line, "--", python, "-m", "distributed.cli.dask_worker", *worker_options],
            "nthreads": math.ceil(cpu),
            "memory_limit": parse_bytes(memory),
        }
        scheduler = {"host": host, "port": 0, "dashboard_address": "127.0.0.1:0"}
        super().__init__(
            scheduler={"cls": Scheduler, "options": scheduler | (scheduler_options or {})},
            worker={"cls": _Worker, "options": worker},
            **options,
        )
        if n_workers:
            self.scale(n_workers)
