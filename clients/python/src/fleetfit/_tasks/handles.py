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
        self.id = task_id  # the task's id, or the array's name

    def __repr__(self) -> str:
        return f"<task {self.id!r}>"


class Task(BaseTask):
    """A handle on a task, or on an array of tasks, from `Client.submit` or `Client.task`.

    The daemon runs the task whatever becomes of this handle or of your program. To stop the task,
    call `cancel`.
    """

    def wait(self, timeout: float | None = None) -> Outcome:
        """Waits until the task, or every task of the array, has ended, and returns the `Outcome`.

        A task that failed raises nothing, so check the outcome's `exit_code`. The wait lasts
        through any outage of the daemon. If `timeout` seconds pass first, this raises `TimedOut`,
        and the task goes on.
        """
        return self._client._block(self._calls.wait(self.id, timeout))

    def list(self) -> builtins.list[TaskInfo]:
        """Returns the present state of the task, or of each task of the array, with its
        attempts.
        """
        return self._client._block(self._calls.find(self.id, [], {}))

    def log(self, attempt: int = 0) -> Log:
        """Returns all the output that one task has written so far. It does not take an array.

        `attempt` counts from 1. The default, 0, means the latest attempt.
        """
        return self._client._block(self._calls.whole_log(self.id, attempt))

    def follow(self) -> Iterator[Log]:
        """Yields one task's output as it comes, through later attempts too, until the task ends."""
        parts = self._calls.log(self.id, 0, follow=True)
        try:
            while part := self._client._block(_next(parts)):
                yield part
        finally:
            self._client._abandon(parts)

    def fetch(self, to: File = ".", attempt: int = 0) -> None:
        """Downloads the outputs of a task that has ended into the folder `to`.

        Each task of an array gets its own folder there, such as `sweep.7`. `attempt` counts from 1,
        and the default, 0, means the latest attempt that has outputs. If anything is missing, this
        fetches the rest and then raises `Failed`.
        """
        self._client._block(self._calls.fetch(self.id, Path(to).absolute(), attempt))

    def cancel(self) -> int:
        """Cancels the task, or each task of the array that has not ended. Returns how many.

        A running command gets SIGTERM, and SIGKILL ten seconds later, so it may still be running
        when this returns. Use `wait` to wait for it to stop.
        """
        return self._client._block(self._calls.change("Cancel", self.id))

    def rerun(self, *, all: bool = False) -> int:
        """Runs a task that has ended again, and returns how many tasks were queued.

        For an array, only the failed and cancelled tasks run again. With `all=True`, those that
        succeeded do too.
        """
        return self._client._block(self._calls.change("Rerun", self.id, all=all))

    def forget(self) -> int:
        """Removes a task or an array that has ended, with its logs and files, and frees its name.

        Returns how many tasks were removed.
        """
        return self._client._block(self._calls.change("Forget", self.id))


class AsyncTask(BaseTask):
    """A handle on a task, or on an array of tasks. This is the asyncio form of `Task`."""

    async def wait(self, timeout: float | None = None) -> Outcome:
        """Waits until the task, or every task of the array, has ended, and returns the `Outcome`.

        A task that failed raises nothing, so check the outcome's `exit_code`. The wait lasts
        through any outage of the daemon. If `timeout` seconds pass first, this raises `TimedOut`,
        and the task goes on.
        """
        return await self._client._await(self._calls.wait(self.id, timeout))

    async def list(self) -> builtins.list[TaskInfo]:
        """Returns the present state of the task, or of each task of the array, with its
        attempts.
        """
        return await self._client._await(self._calls.find(self.id, [], {}))

    async def log(self, attempt: int = 0) -> Log:
        """Returns all the output that one task has written so far. It does not take an array.

        `attempt` counts from 1. The default, 0, means the latest attempt.
        """
        return await self._client._await(self._calls.whole_log(self.id, attempt))

    async def follow(self) -> AsyncIterator[Log]:
        """Yields one task's output as it comes, through later attempts too, until the task ends."""
        parts = self._calls.log(self.id, 0, follow=True)
        try:
            while part := await self._client._await(_next(parts)):
                yield part
        finally:
            self._client._abandon(parts)

    async def fetch(self, to: File = ".", attempt: int = 0) -> None:
        """Downloads the outputs of a task that has ended into the folder `to`.

        Each task of an array gets its own folder there, such as `sweep.7`. `attempt` counts from 1,
        and the default, 0, means the latest attempt that has outputs. If anything is missing, this
        fetches the rest and then raises `Failed`.
        """
        await self._client._await(self._calls.fetch(self.id, Path(to).absolute(), attempt))

    async def cancel(self) -> int:
        """Cancels the task, or each task of the array that has not ended. Returns how many.

        A running command gets SIGTERM, and SIGKILL ten seconds later, so it may still be running
        when this returns. Use `wait` to wait for it to stop.
        """
        return await self._client._await(self._calls.change("Cancel", self.id))

    async def rerun(self, *, all: bool = False) -> int:
        """Runs a task that has ended again, and returns how many tasks were queued.

        For an array, only the failed and cancelled tasks run again. With `all=True`, those that
        succeeded do too.
        """
        return await self._client._await(self._calls.change("Rerun", self.id, all=all))

    async def forget(self) -> int:
        """Removes a task or an array that has ended, with its logs and files, and frees its name.

        Returns how many tasks were removed.
        """
        return await self._client._await(self._calls.change("Forget", self.id))


async def _next(parts: AsyncIterator[Log]) -> Log | None:
    return await anext(parts, None)
