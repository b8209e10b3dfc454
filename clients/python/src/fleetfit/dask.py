"""A Dask cluster whose workers are fleetfit jobs."""

import asyncio
import contextlib
import logging
import math
import subprocess
from collections.abc import Callable, Sequence
from typing import Any

from dask.utils import parse_bytes
from distributed import Scheduler, SpecCluster
from distributed.core import Status
from distributed.deploy.spec import ProcessInterface

from ._command import refusal, run_line
from ._errors import Failed, Invalid

__all__ = ["FleetfitCluster"]


# After this many workers in a row have ended without joining, the rest are not replaced.
_MOST_FALSE_STARTS = 3

_log = logging.getLogger("fleetfit")


class _Scheduler(Scheduler):
    """A scheduler that notes which workers were told to restart.

    The exit code cannot tell: a worker exits with 0 both when it retires and when it is to restart.
    """

    def __init__(self, **options: Any) -> None:
        self.restarting: set[object] = set()
        super().__init__(**options)

    async def restart_workers(self, workers: list[str] | None = None, **options: Any) -> Any:
        chosen = (
            it for address, it in self.workers.items() if workers is None or address in workers
        )
        self.restarting.update(it.name for it in chosen)
        return await super().restart_workers(workers, **options)


class _Worker(ProcessInterface):
    """One Dask worker, as a `fleetfit run` process.

    `on_exit` gets the worker's name and that process's exit code, or None if the worker was closed.
    """

    def __init__(
        self,
        scheduler: str,
        name: object,
        line: list[str],
        nthreads: int,
        memory_limit: int,
        on_exit: Callable[[object, int | None], None],
    ) -> None:
        super().__init__()
        # Run without Dask's nanny process, so that a worker that dies frees its room.
        flags = [f"--name={name}", f"--nthreads={nthreads}", f"--memory-limit={memory_limit}"]
        flags += ["--no-nanny", "--no-dashboard", "--death-timeout=60"]
        self._name, self._line, self._on_exit = name, [*line, *flags, scheduler], on_exit

    async def start(self) -> None:
        # In a session of its own, so that Ctrl-C in a notebook or a prompt ends no worker.
        self._process = await asyncio.create_subprocess_exec(
            *self._line, stdin=subprocess.DEVNULL, start_new_session=True
        )
        self._watching = asyncio.create_task(self._watch())
        await super().start()

    async def close(self) -> None:
        if self.status == Status.running:
            self.status = Status.closing
            with contextlib.suppress(ProcessLookupError):
                self._process.terminate()
        if self.status == Status.closing:
            await asyncio.shield(self._watching)
        await super().close()

    async def _watch(self) -> None:
        code = await self._process.wait()
        was_closed = self.status == Status.closing
        await super().close()
        self._on_exit(self._name, None if was_closed else code)


class FleetfitCluster(SpecCluster):
    """A Dask cluster that runs its scheduler on this machine, and each worker with `fleetfit run`.

    Call `scale` or `adapt` to get workers, or start with `n_workers`.

    - `host` is an address of this machine that the VMs can reach. The scheduler listens there, and
      trusts whoever connects.
    - `cpu`, `memory` and `gpu` are the size of each worker, and `pool` is where the workers run.
    - `python` is an interpreter on the VMs, or in the container `image`, that has the same version
      of `distributed` as this machine.
    - `run_options` and `worker_options` are more flags for `fleetfit run` and `dask worker`.

    A worker that dies or is restarted is replaced. If three workers in a row end before they join,
    the cluster logs an error, `wait_for_workers` raises `Failed`, and no worker is replaced until
    you call `scale` again.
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
        if why := refusal(line):
            raise Invalid(why)
        self._joined: set[object] = set()
        self._false_starts = 0
        self._given_up: dict[object, str] = {}  # why each was not replaced
        worker = {
            "line": [*line, "--", python, "-m", "distributed.cli.dask_worker", *worker_options],
            "nthreads": math.ceil(cpu),
            "memory_limit": parse_bytes(memory),
            "on_exit": self._replace,
        }
        scheduler = {"host": host, "port": 0, "dashboard_address": "127.0.0.1:0"}
        super().__init__(
            scheduler={"cls": _Scheduler, "options": scheduler | (scheduler_options or {})},
            worker={"cls": _Worker, "options": worker},
            **options,
        )
        if n_workers:
            self.scale(n_workers)

    def scale(self, n: int = 0, memory: Any = None, cores: Any = None) -> Any:
        """Asks for `n` workers, or enough for `memory` or `cores`, and forgets past failures."""
        for name in list(self._given_up):
            self.worker_spec.pop(name, None)
        self._given_up, self._false_starts = {}, 0
        return super().scale(n, memory, cores)

    def _update_worker_status(self, op: str, msg: Any) -> None:
        if op == "add" and msg["workers"]:
            self._joined.update(worker["name"] for worker in msg["workers"].values())
            self._false_starts = 0
        super()._update_worker_status(op, msg)

    def _replace(self, name: object, code: int | None) -> None:
        """Decides whether to replace a worker that has exited.

        A replacement gets a new name, so that Dask does not mistake it for the old worker and close
        it.
        """
        has_joined = name in self._joined
        self._joined.discard(name)
        if name not in self.worker_spec or self.status != Status.running:
            return  # the cluster has been scaled down
        how = "was cut off" if code is None else f"ended with the exit code {code}"
        self._false_starts += not has_joined
        if self._false_starts >= _MOST_FALSE_STARTS and not has_joined:
            # Keep the worker in the spec, so that `adapt` does not rent VM after VM in vain.
            self._given_up[name] = f"worker {name} {how} before it joined, as others have"
            _log.error("%s; it is not replaced", self._given_up[name])
            return
        del self.worker_spec[name]
        self.workers.pop(name, None)
        assert isinstance(self.scheduler, _Scheduler)
        is_restart = name in self.scheduler.restarting
        self.scheduler.restarting.discard(name)
        if code == 0 and has_joined and not is_restart:
            level = logging.INFO if hasattr(self, "_adaptive") else logging.WARNING
            _log.log(level, "worker %s has retired, and is not replaced", name)
            return
        level = logging.INFO if is_restart else logging.WARNING
        _log.log(level, "worker %s %s, and is replaced", name, how)
        self.worker_spec.update(self.new_worker_spec())
        self._correct_state()

    def new_worker_spec(self) -> Any:
        """Returns the spec of one more worker, under a name that has not been used before."""
        spec = super().new_worker_spec()
        self._i += 1  # no name is used twice
        return spec

    async def _wait_for_workers(self, n_workers: int = 0, timeout: float | None = None) -> None:
        waiting = asyncio.create_task(super()._wait_for_workers(n_workers, timeout))
        try:
            while not (await asyncio.wait([waiting], timeout=0.1))[0]:
                hoped_for = self.worker_spec.keys() - self._given_up.keys()
                if self._given_up and len(hoped_for) < n_workers:
                    raise Failed(next(iter(self._given_up.values())))
            await waiting
        finally:
            waiting.cancel()
