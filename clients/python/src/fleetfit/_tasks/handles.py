"""The handles on a task, for blocking code and for asyncio."""

import builtins
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from .._base import BaseClient
from .._errors import Invalid
from .._options import File
from .info import Log, Outcome, TaskInfo


class BaseTask:
    def __init__(self, client: BaseClient, task_id: str) -> None:
        if not task_id:
            raise Invalid("a task's id cannot be empty")
        self._client, self._calls = client, client._tasks
        self.id = task_id  # or the array's name

    def __repr__(self) -> str:
        return f"<task {self.id!r}>"


class Task(BaseTask):
    """A task, or an array of them. The daemon sees it through, so nothing here ends it unasked."""

    def wait(self, timeout: float | None = None) -> Outcome:
        """Waits until it has ended, through any outage of the daemon. A task that failed raises nothing."""
        return self._client._block(self._calls.wait(self.id, timeout))

    def list(self) -> builtins.list[TaskInfo]:
        """The task, or each task of the array, with its attempts."""
        return self._client._block(self._calls.find(self.id, [], {}))

    def log(self, attempt: int = 0) -> Log:
        """All that one task has written so far, in this attempt or else its latest."""
        return self._client._block(self._calls.whole_log(self.id, attempt))

    def follow(self) -> Iterator[Log]:
        """Its log piece by piece, through later attempts too, until the task has ended."""
        parts = self._calls.log(self.id, 0, follow=True)
        try:
            while part := self._client._block(_next(parts)):
                yield part
        finally:
            self._client._abandon(parts)

    def fetch(self, to: File = ".", attempt: int = 0) -> None:
        """Puts the outputs of a task that has ended in a folder, or those of an array in a folder for each task.

        It fetches all that it can, and then raises `Failed` if anything is missing. An `attempt`, counted
        from 1, is fetched in place of the latest.
        """
        self._client._block(self._calls.fetch(self.id, Path(to).absolute(), attempt))

    def cancel(self) -> int:
        """Returns how many tasks it cancelled. One that runs has yet to stop, and `wait` waits for that."""
        return self._client._block(self._calls.change("Cancel", self.id))

    def rerun(self, *, all: bool = False) -> int:
        """Runs a task again, or an array's failed and cancelled ones, or with `all` every one that has ended."""
        return self._client._block(self._calls.change("Rerun", self.id, all=all))

    def forget(self) -> int:
        """Removes a task or an array that has ended, with its logs and files."""
        return self._client._block(self._calls.change("Forget", self.id))


class AsyncTask(BaseTask):
    """As `Task`, for asyncio."""

    async def wait(self, timeout: float | None = None) -> Outcome:
        return await self._client._await(self._calls.wait(self.id, timeout))

    async def list(self) -> builtins.list[TaskInfo]:
        return await self._client._await(self._calls.find(self.id, [], {}))

    async def log(self, attempt: int = 0) -> Log:
        return await self._client._await(self._calls.whole_log(self.id, attempt))

    async def follow(self) -> AsyncIterator[Log]:
        parts = self._calls.log(self.id, 0, follow=True)
        try:
            while part := await self._client._await(_next(parts)):
                yield part
        finally:
            self._client._abandon(parts)

    async def fetch(self, to: File = ".", attempt: int = 0) -> None:
        await self._client._await(self._calls.fetch(self.id, Path(to).absolute(), attempt))

    async def cancel(self) -> int:
        return await self._client._await(self._calls.change("Cancel", self.id))

    async def rerun(self, *, all: bool = False) -> int:
        return await self._client._await(self._calls.change("Rerun", self.id, all=all))

    async def forget(self) -> int:
        return await self._client._await(self._calls.change("Forget", self.id))


async def _next(parts: AsyncIterator[Log]) -> Log | None:
    return await anext(parts, None)
