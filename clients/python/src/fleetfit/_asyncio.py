"""The client for asyncio."""

import asyncio
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import Future
from typing import Any, Self, TypeVar, Unpack

from ._base import BaseClient, BaseJob
from ._errors import Error
from ._moving import AsyncMove, in_this_loop
from ._request import Needs
from ._tracker import Drain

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


class AsyncRequest:
    """Await it, or use it in `async with`. Cancelling that releases the job."""

    def __init__(
        self, client: BaseClient, job_id: str, needs: Needs, on_move: OnMove | None
    ) -> None:
        self._client, self._job_id, self._needs, self._on_move = client, job_id, needs, on_move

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

    async def __aenter__(self) -> AsyncJob:
        self._job = await self._start()
        return self._job

    async def __aexit__(self, *_: object) -> None:
        await self._job.release()


class AsyncClient(BaseClient):
    def job(
        self, job_id: str, *, on_move: OnMove | None = None, **needs: Unpack[Needs]
    ) -> AsyncRequest:
        """Places a job, and waits until it runs. With `on_move`, it may be asked to move."""
        return AsyncRequest(self, job_id, needs, on_move)

    async def close(self) -> None:
        """Releases every job, and waits up to ten seconds for that. Exiting does so too."""
        await asyncio.to_thread(self._close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
