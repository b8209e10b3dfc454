"""What the blocking and asyncio clients share: the worker thread, and the base of a job handle."""

import asyncio
import atexit
import contextlib
import threading
import weakref
from collections.abc import AsyncGenerator, Coroutine, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from . import _api
from ._entry import Drain, Entry, devices_of, settle
from ._errors import Conflict, Error, Invalid, Lost, NotFound
from ._keeper import Keeper, OnMove
from ._listed import labels_of
from ._options import File, Options, variable
from ._request import Needs, Span, adoption_of, place_request, seconds
from ._servers import ClaimCalls
from ._tasks.calls import TaskCalls

T = TypeVar("T")

# How many seconds a closing client waits for its releases to be answered.
_LINGER = 10


class BaseClient:
    def __init__(
        self,
        endpoint: str | Sequence[str] | None = None,
        *,
        token: str | None = None,
        token_file: File | None = None,
        ca_file: File | None = None,
        cert_file: File | None = None,
        key_file: File | None = None,
        patience: Span = 60,
    ) -> None:
        """Creates a client. It connects only when it first needs the daemon.

        - `endpoint` is the daemon's address, by default `127.0.0.1:50051`. For replicas, give a
          list, or one string with commas between the addresses.
        - `token` is the bearer token, and `token_file` a file that holds it.
        - `ca_file` turns on TLS, and has the certificate authorities to trust.
        - `cert_file` and `key_file` are a client certificate and its key, for mutual TLS.
        - `patience` is how long a call keeps trying to reach a daemon before it raises
          `Unavailable`, in seconds or as a `timedelta`. Jobs that the client already holds outlast
          any outage.

        An address, token or file that you leave out comes from the environment, as for the
        `fleetfit` command: `FLEETFIT_ENDPOINT`, `FLEETFIT_TOKEN`, `FLEETFIT_TOKEN_FILE`,
        `FLEETFIT_CA_FILE`, `FLEETFIT_CERT_FILE` and `FLEETFIT_KEY_FILE`.
        """
        if endpoint is None:
            endpoint = variable("ENDPOINT") or "127.0.0.1:50051"
        endpoints = endpoint.split(",") if isinstance(endpoint, str) else endpoint
        options = Options(
            [address.strip() for address in endpoints],
            token or variable("TOKEN"),
            token_file or (None if token else variable("TOKEN_FILE")),
            ca_file or variable("CA_FILE"),
            cert_file or variable("CERT_FILE"),
            key_file or variable("KEY_FILE"),
            seconds("patience", patience),
        )
        self._loop = asyncio.new_event_loop()
        self._keeper = Keeper(options, self._loop)
        self._tasks = TaskCalls(options)
        self._claims = ClaimCalls(self._tasks)
        self._held: dict[asyncio.Task[None], Entry] = {}
        self._closing, self._is_closed, self._lock = asyncio.Event(), False, threading.Lock()
        self._thread = threading.Thread(target=self._work, name="fleetfit-client", daemon=True)
        self._thread.start()
        atexit.register(self._close)

    def _work(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve())

    async def _serve(self) -> None:
        work = asyncio.create_task(self._keeper.run())
        await self._closing.wait()
        entries = list(self._held.values())
        for entry in entries:
            entry.end(Lost(f"job {entry.request.job_id!r} was released, as its client closed"))
        if self._held:
            await asyncio.wait(self._held, timeout=_LINGER)
        for entry in entries:
            settle(entry.released, Error("the client closed before a daemon answered"))
        await self._claims.close(_LINGER)
        work.cancel()
        self._tasks.line.close()

    def _schedule(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        with self._lock:
            if self._is_closed:
                work.close()
                raise Invalid("the client is closed")
            return asyncio.run_coroutine_threadsafe(work, self._loop)

    def _block(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs `work` on the client's own loop, and blocks for its result. Ctrl-C cancels it."""
        future = self._schedule(work)
        try:
            return future.result()
        except CancelledError:
            raise Invalid("the client is closed") from None
        finally:
            future.cancel()

    async def _await(self, work: Coroutine[Any, Any, T]) -> T:
        return await asyncio.wrap_future(self._schedule(work))

    def _abandon(self, stream: AsyncGenerator[Any]) -> None:
        async def close() -> None:
            # A stream whose reader was cancelled is already closing by itself.
            with contextlib.suppress(RuntimeError):
                await stream.aclose()

        with contextlib.suppress(Invalid):
            self._schedule(close())

    def _begin(self, job_id: str, needs: Needs, on_move: OnMove | None) -> Entry:
        entry = Entry(place_request(job_id, needs, self._keeper.tracker.labels))
        entry.request.movable = on_move is not None
        span = needs.get("timeout")
        return self._keep(entry, None if span is None else seconds("timeout", span), on_move)

    def _list(
        self, labels: Mapping[str, str] | None, pool: str, adopt: bool
    ) -> Future[list[_api.Message]]:
        if adopt and not labels:
            raise Invalid("adopt needs labels, or it would take the jobs of every other program")
        return self._schedule(self._keeper.list_jobs(dict(labels or {}), pool))

    def _adopt(self, jobs: list[_api.Message], on_move: OnMove | None) -> list[Entry]:
        """Starts to adopt the listed jobs. A job that this client holds ends in a Conflict."""
        own = self._keeper.tracker.labels
        return [self._keep(Entry(adoption_of(job, own), job), None, on_move) for job in jobs]

    def _adopted(self, entries: list[Entry]) -> list[Entry]:
        """Waits for every adoption to be answered, and returns the entries that were adopted.

        The other jobs have ended, have gone to another program, or were held by this client
        already.
        """
        outcomes = [entry.answered.result() for entry in entries]
        for outcome in outcomes:
            if outcome is not None and not isinstance(outcome, NotFound | Conflict | Lost):
                raise outcome
        return [entry for entry, outcome in zip(entries, outcomes, strict=True) if outcome is None]

    def _keep(self, entry: Entry, timeout: float | None, on_move: OnMove | None) -> Entry:
        def keep() -> None:
            task = asyncio.create_task(self._keeper.keep(entry, timeout, on_move))
            self._held[task] = entry
            task.add_done_callback(self._held.pop)

        with self._lock:
            if self._is_closed:
                raise Invalid("the client is closed")
            self._loop.call_soon_threadsafe(keep)
        return entry

    def _let_go(self, entry: Entry) -> None:
        with contextlib.suppress(RuntimeError):  # closing has released it
            self._loop.call_soon_threadsafe(entry.is_over.set)

    def _detach(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            entry.is_detached = True
            self._let_go(entry)

    def _close(self) -> None:
        with self._lock:
            if not self._is_closed:
                self._is_closed = True
                self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()
        atexit.unregister(self._close)


class BaseJob:
    """What `Job` and `AsyncJob` share: the job's place, and letting go of it."""

    def __init__(self, client: BaseClient, entry: Entry) -> None:
        job = entry.started.result() if entry.listed is None else entry.listed
        if isinstance(job, Error):
            raise job
        self._entry, self._let_go = entry, weakref.finalize(self, client._let_go, entry)
        # At exit, the client releases what is left. It does so only after the program's own exit
        # handlers have had the chance to detach their jobs.
        self._let_go.atexit, entry.has_handle = False, True
        self.id: str = job.job_id  # the id that you gave the job

    @property
    def labels(self) -> Mapping[str, str]:
        """The job's labels, without those that the library and the daemon add."""
        return labels_of(self._record())

    @property
    def vm_id(self) -> str:
        """The id of the job's VM."""
        return str(self._record().vm_id)

    @property
    def address(self) -> str:
        """The address of the job's VM. Once the job runs, only a confirmed move changes it."""
        return str(self._record().vm_address)

    @property
    def devices(self) -> Mapping[str, Sequence[int]]:
        """The indices of the devices that the job may use, such as `{"gpu": [0, 1]}`.

        A resource is present only if the VM's type declares it as separate devices.
        """
        return devices_of(self._record())

    @property
    def ports(self) -> Mapping[str, int]:
        """The number of each port that the job asked for, by name, such as `{"game": 7000}`."""
        return dict(self._record().ports)

    @property
    def pool(self) -> str:
        """The name of the pool that the job is in."""
        return str(self._record().pool)

    def detach(self) -> None:
        """Lets go of the job without releasing it, so that another program can adopt it.

        This client stops renewing the job's lease, so the job must be adopted before the lease runs
        out. A job without a lease stays until someone releases it.
        """
        if self._let_go.alive:
            self._entry.is_detached = True
            self._let_go()

    def _record(self) -> _api.Message:
        """Returns the job's record where it runs, or its newest record if it does not run yet.

        Only a job that was adopted from a listing can have a handle before it runs.
        """
        return self._entry.job if self._entry.place is None else self._entry.place

    def __repr__(self) -> str:
        return f"<job {self.id!r} on {self.vm_id} at {self.address}>"

    def _release(self, vm_fault: str) -> Future[Error | None]:
        if self._let_go.alive:
            self._entry.vm_fault = vm_fault.encode()[: _api.MAX_FAULT_BYTES].decode(errors="ignore")
            self._let_go()
        return self._entry.released

    def _latest_drain(self) -> Drain | None:
        return self._entry.drain
