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
    async def lost(self, timeout: float | None = None) -> Error | None:
        """Waits until the job is known to have ended unasked, and says why.

        None at the timeout, or once it is released. An outage of the daemon is no loss.
        """
        return await _within(self._entry.ended, timeout)

    async def draining(self, timeout: float | None = None) -> Drain | None:
        """Waits until its VM drains. None at the timeout, or once the job has ended."""
        await _within(self._entry.drained, timeout)
        return self._latest_drain()

    async def release(self, vm_fault: str = "") -> None:
        """If the job failed through its VM, say how. A VM drains after three such jobs in a row."""
        if error := await asyncio.wrap_future(self._release(vm_fault)):
            raise error


class AsyncRequest(Coroutine[Any, Any, AsyncJob]):
    """Await it, make a task of it, or use it in `async with`.

    Cancelling that releases a new job, and detaches one that was adopted.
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

    # These three make it a coroutine, which is what asyncio.create_task asks for.
    def send(self, value: Any) -> Any:
        return self._steps().send(value)

    def throw(self, *error: Any) -> Any:
        return self._steps().throw(*error)

    def close(self) -> None:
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
    """As `Session`, for asyncio."""

    def __init__(self, client: BaseClient, reply: _api.Message) -> None:
        super().__init__(reply)
        self._client = client
        self.task = AsyncTask(client, self.task_id)

    async def renew(self) -> None:
        await self._client._await(self._client._claims.renew(self.task_id))


class AsyncClient(BaseClient):
    def job(
        self, job_id: str, *, on_move: OnMove | None = None, **needs: Unpack[Needs]
    ) -> AsyncRequest:
        """Places a job, and waits until it runs. With `on_move`, it may be asked to move."""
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
        """Lists the live jobs that have all of these labels, whoever holds them.

        With `adopt`, this client takes over each that it does not hold yet, and returns their
        handles. It does not wait for them to run. `on_move` serves those that are movable.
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
        """Hands the daemon a task, and returns once it has stored that and its inputs.

        `command` is a program and its arguments, or a list of such steps to run in order.
        """
        return self.task(
            await self._await(self._tasks.submit(task_spec(command, options), options))
        )

    def task(self, task_id: str) -> AsyncTask:
        """A handle on a task that any program has submitted. An array's name stands for all of its tasks."""
        return AsyncTask(self, task_id)

    async def tasks(
        self, *, states: Sequence[str] = (), labels: Mapping[str, str] | None = None
    ) -> list[TaskInfo]:
        """Lists the tasks, ended ones too, that are in one of these states and have all of these labels."""
        return await self._await(self._tasks.find("", states, labels or {}))

    async def claim(self, server: str, **options: Unpack[ClaimOptions]) -> AsyncSession:
        """Takes a ready server of the kind that the daemon's settings have as `[servers.NAME]`.

        With none ready it raises Limit, whose reason is NO_READY_SERVER.
        """
        return AsyncSession(
            self, await self._await(self._claims.claim(claim_request(server, options)))
        )

    async def close(self) -> None:
        """Releases every job, and waits up to ten seconds for that. Exiting does so too."""
        await asyncio.to_thread(self._close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
