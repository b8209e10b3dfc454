"""What the blocking and the asyncio clients share: the thread that does the work, and a handle."""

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

# How long closing waits for releases.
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
        """Several endpoints are replicas of one fleet. The first job makes the first call.

        What is not given comes from FLEETFIT_ENDPOINT, FLEETFIT_TOKEN and so on, as for the
        commands. `patience` is how long a place or a release waits for a daemon to answer. Jobs
        that are held outlast any outage.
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
        """Does it on the client's own loop. Ctrl-C gives it up."""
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
            # One whose reader was cancelled is closing by itself.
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
        """Begins to take over the listed jobs. Those that this client holds end in a Conflict."""
        own = self._keeper.tracker.labels
        return [self._keep(Entry(adoption_of(job, own), job), None, on_move) for job in jobs]

    def _adopted(self, entries: list[Entry]) -> list[Entry]:
        """Those that were taken over, once all have had an answer. The rest are gone, or held already."""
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
    """Room on a VM. It is released when its block ends, its client closes, or it is collected."""

    def __init__(self, client: BaseClient, entry: Entry) -> None:
        job = entry.started.result() if entry.listed is None else entry.listed
        if isinstance(job, Error):
            raise job
        self._entry, self._let_go = entry, weakref.finalize(self, client._let_go, entry)
        # At exit the client releases what is left, after any handler of the program has detached.
        self._let_go.atexit, entry.has_handle = False, True
        self.id: str = job.job_id

    @property
    def labels(self) -> Mapping[str, str]:
        return labels_of(self._record())

    @property
    def vm_id(self) -> str:
        return str(self._record().vm_id)

    @property
    def address(self) -> str:
        """Its VM's. Once it runs, that changes only when you confirm a move."""
        return str(self._record().vm_address)

    @property
    def devices(self) -> Mapping[str, Sequence[int]]:
        """The indices to use, for each resource that the VM's type declares as separate devices."""
        return devices_of(self._record())

    @property
    def ports(self) -> Mapping[str, int]:
        """The number of each port that it asked for, by name."""
        return dict(self._record().ports)

    @property
    def pool(self) -> str:
        return str(self._record().pool)

    def detach(self) -> None:
        """Lets go of the job without releasing it, so that another program can adopt it.

        Its lease is no longer renewed. Without a lease, it stays until someone releases it.
        """
        if self._let_go.alive:
            self._entry.is_detached = True
            self._let_go()

    def _record(self) -> _api.Message:
        """Only a job that was adopted from a listing may have no place yet."""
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
