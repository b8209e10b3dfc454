"""The client for asyncio."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Generator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, Literal, Self, TypeVar, Unpack, overload

from . import _api
from ._base import BaseClient, BaseJob
from ._entry import Drain
from ._errors import Error
from ._listed import JobInfo
from ._moving import AsyncMove, in_this_loop
from ._request import Needs
from ._servers import BaseSession, ClaimOptions, claim_request
from ._tasks.handles import AsyncTask
from ._tasks.info import TaskInfo
from ._tasks.spec import Command, TaskOptions, task_spec

T = TypeVar("T")
OnMove = Callable[[AsyncMove], Awaitable[object]]


async def _within(future: Future[T], timeout: float | None) -> T | None:
    try:
        return await asyncio.wait_for(asyncio.wrap_future(future), timeout)
    except TimeoutError:
        return future.result() if future.done() else None


class AsyncJob(BaseJob):
    """A job that this client holds: room on a VM. This is the asyncio form of `Job`.

    Get one from `AsyncClient.job`. The job is released when you call `release`, when its
    `async with` block ends, when its client closes, or when this handle is garbage-collected.
    """

    async def lost(self, timeout: float | None = None) -> Error | None:
        """Waits until the job ends without your having released it, and returns the cause.

        The cause is usually a `Lost`, and is returned, not raised. The result is None if `timeout`
        seconds pass first, or once you have released the job. An outage of the daemon does not
        count as a loss, because the VM runs on.
        """
        return await _within(self._entry.ended, timeout)

    async def draining(self, timeout: float | None = None) -> Drain | None:
        """Waits until the job's VM starts to drain, and returns the `Drain` notice.

        Returns None if `timeout` seconds pass first, or if the job ends without a drain.
        """
        await _within(self._entry.drained, timeout)
        return self._latest_drain()

    async def release(self, vm_fault: str = "") -> None:
        """Ends the job and frees its room on the VM, and waits for the daemon to confirm that.

        If the job failed because of its VM, say how in `vm_fault`. A VM drains after three of its
        jobs in a row report a fault.

        Raises `Unavailable` if no daemon answers within the client's `patience`. The client then
        goes on trying in the background.
        """
        if error := await asyncio.wrap_future(self._release(vm_fault)):
            raise error


class AsyncRequest(Coroutine[Any, Any, AsyncJob]):
    """A request to place a job, as `AsyncClient.job` returns it.

    Nothing is placed until you await the request, pass it to `asyncio.create_task`, or use it in
    `async with`. Each of those gives an `AsyncJob` once the job runs. If the wait is cancelled, a
    new job is released, and a job that was adopted is detached.
    """

    def __init__(
        self, client: BaseClient, job_id: str, needs: Needs, on_move: OnMove | None
    ) -> None:
        self._client, self._job_id, self._needs, self._on_move = client, job_id, needs, on_move
        self._task: Coroutine[Any, Any, AsyncJob] | None = None

    async def _start(self) -> AsyncJob:
        on_move = in_this_loop(self._on_move) if self._on_move else None
        entry = self._client._begin(self._job_id, self._needs, on_move)
        try:
            await asyncio.wrap_future(entry.started)
            return AsyncJob(self._client, entry)
        except BaseException:
            self._client._let_go(entry)
            raise

    def __await__(self) -> Generator[Any, None, AsyncJob]:
        return self._start().__await__()

    # These three methods make the request a coroutine, which asyncio.create_task requires.
    def send(self, value: Any) -> Any:
        """Part of the coroutine protocol, for asyncio to call. It resumes the request."""
        return self._steps().send(value)

    def throw(self, *error: Any) -> Any:
        """Part of the coroutine protocol, for asyncio to call. It raises an error in
        the request.
        """
        return self._steps().throw(*error)

    def close(self) -> None:
        """Part of the coroutine protocol, for asyncio to call. It abandons the request."""
        self._steps().close()

    def _steps(self) -> Coroutine[Any, Any, AsyncJob]:
        self._task = self._task or self._start()
        return self._task

    async def __aenter__(self) -> AsyncJob:
        self._job = await self._start()
        return self._job

    async def __aexit__(self, *_: object) -> None:
        await self._job.release()


class AsyncSession(BaseSession):
    """A game server that you have claimed. This is the asyncio form of `Session`."""

    def __init__(self, client: BaseClient, reply: _api.Message) -> None:
        super().__init__(reply)
        self._client = client
        # the session as a task: wait for it, cancel it, read its log
        self.task = AsyncTask(client, self.task_id)

    async def renew(self) -> None:
        """Renews the session's lease. The client does not do this for you.

        Raises `Lost` if the session has ended, or `Conflict` if it was claimed without a lease.
        """
        await self._client._await(self._client._claims.renew(self.task_id))


class AsyncClient(BaseClient):
    """A client of a fleetfit daemon, for asyncio.

        async with fleetfit.AsyncClient("127.0.0.1:50051") as client:
            async with client.job("build", cpu=2, memory="4Gi", lease=30) as job:
                print(job.address)

    It has the same methods as `Client`.
    """

    def job(
        self, job_id: str, *, on_move: OnMove | None = None, **needs: Unpack[Needs]
    ) -> AsyncRequest:
        """Returns a request that, when awaited, places a job and waits until its VM is ready.

        The arguments and the errors are those of `Client.job`, except that `on_move` is an async
        function. It gets an `AsyncMove`, and runs in your event loop.
        """
        return AsyncRequest(self, job_id, needs, on_move)

    @overload
    async def jobs(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        pool: str = "",
        adopt: Literal[False] = False,
    ) -> list[JobInfo]: ...

    @overload
    async def jobs(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        pool: str = "",
        adopt: Literal[True],
        on_move: OnMove | None = None,
    ) -> list[AsyncJob]: ...

    async def jobs(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        pool: str = "",
        adopt: bool = False,
        on_move: OnMove | None = None,
    ) -> list[JobInfo] | list[AsyncJob]:
        """Lists the live jobs that have all of `labels`, whichever program holds them.

        `pool` limits the list to one pool. By default, each job is described by a `JobInfo`.

        With `adopt=True`, this client takes over each such job that it does not hold yet, and
        returns their handles. A program that has restarted gets its jobs back this way. Adopting
        needs at least one label, and does not wait for the jobs to run. Keep the handles, since a
        job is released when its handle is garbage-collected. `on_move` is called for the adopted
        jobs that are movable, as in `job`.
        """
        listed = await asyncio.wrap_future(self._list(labels, pool, adopt))
        if not adopt:
            return [JobInfo._of(job) for job in listed]
        entries = self._adopt(listed, in_this_loop(on_move) if on_move else None)
        try:
            for entry in entries:
                await asyncio.wrap_future(entry.answered)
            return [AsyncJob(self, entry) for entry in self._adopted(entries)]
        except BaseException:
            self._detach(entries)  # they are running work, which a failed call must not end
            raise

    async def submit(self, command: Command, **options: Unpack[TaskOptions]) -> AsyncTask:
        """Submits a task: a command that the daemon runs on a VM, even after your program ends.

        `command` is a list of a program and its arguments, such as `["python3", "model.py"]`, or a
        list of such lists to run in order as steps. No shell reads it. `TaskOptions` lists the
        keyword arguments.

        The call returns a handle as soon as the daemon has stored the task and its input files. Use
        the handle's `wait` to wait for the task to end.
        """
        return self.task(
            await self._await(self._tasks.submit(task_spec(command, options), options))
        )

    def task(self, task_id: str) -> AsyncTask:
        """Returns a handle on an existing task, whichever program submitted it.

        The name of an array stands for all of its tasks. This makes no call to the daemon, so a
        wrong id shows only when you use the handle.
        """
        return AsyncTask(self, task_id)

    async def tasks(
        self, *, states: Sequence[str] = (), labels: Mapping[str, str] | None = None
    ) -> list[TaskInfo]:
        """Lists tasks, including those that have ended.

        With `states`, such as `["queued", "running"]`, only tasks in one of those states are
        listed. With `labels`, only tasks that have all of those labels are listed.
        """
        return await self._await(self._tasks.find("", states, labels or {}))

    async def claim(self, server: str, **options: Unpack[ClaimOptions]) -> AsyncSession:
        """Claims a ready game server, and returns its session, which has the address and ports.

        `server` is the NAME of a `[servers.NAME]` table in the daemon's settings. `ClaimOptions`
        lists the keyword arguments. If no server is ready, or none becomes ready within `wait`,
        this raises `Limit` with the reason `NO_READY_SERVER`.
        """
        return AsyncSession(
            self, await self._await(self._claims.claim(claim_request(server, options)))
        )

    async def close(self) -> None:
        """Releases every job that this client holds, and closes its connections.

        It waits up to ten seconds for the releases. Tasks and sessions go on. The client also
        closes at the end of its `with` block, and when Python exits.
        """
        await asyncio.to_thread(self._close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
