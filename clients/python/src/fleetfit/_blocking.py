"""The client for blocking code. Any thread can use it."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import wait
from typing import Literal, Self, Unpack, overload

from . import _api
from ._base import BaseClient, BaseJob
from ._entry import Drain
from ._errors import Error
from ._listed import JobInfo
from ._moving import Move, in_thread
from ._request import Needs
from ._servers import BaseSession, ClaimOptions, claim_request
from ._tasks.handles import Task
from ._tasks.info import TaskInfo
from ._tasks.spec import Command, TaskOptions, task_spec


class Job(BaseJob):
    def lost(self, timeout: float | None = None) -> Error | None:
        """Waits until the job is known to have ended unasked, and says why.

        None at the timeout, or once it is released. An outage of the daemon is no loss.
        """
        ended = self._entry.ended
        return ended.result() if wait([ended], timeout).done else None

    def draining(self, timeout: float | None = None) -> Drain | None:
        """Waits until its VM drains. None at the timeout, or once the job has ended."""
        wait([self._entry.drained], timeout)
        return self._latest_drain()

    def release(self, vm_fault: str = "") -> None:
        """If the job failed through its VM, say how. A VM drains after three such jobs in a row."""
        if error := self._release(vm_fault).result():
            raise error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


class Session(BaseSession):
    def __init__(self, client: BaseClient, reply: _api.Message) -> None:
        super().__init__(reply)
        self._client = client
        self.task = Task(client, self.task_id)  # to wait for its end, cancel it, or read its log

    def renew(self) -> None:
        """Starts a new term of its lease, which the client does not do for you. Raises Lost if it has ended."""
        self._client._block(self._client._claims.renew(self.task_id))


class Client(BaseClient):
    def job(
        self,
        job_id: str,
        *,
        on_move: Callable[[Move], object] | None = None,
        **needs: Unpack[Needs],
    ) -> Job:
        """Places a job, and waits until it runs. With `on_move`, it may be asked to move."""
        entry = self._begin(job_id, needs, in_thread(on_move) if on_move else None)
        try:
            return Job(self, entry)
        except BaseException:
            self._let_go(entry)
            raise

    @overload
    def jobs(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        pool: str = "",
        adopt: Literal[False] = False,
    ) -> list[JobInfo]: ...

    @overload
    def jobs(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        pool: str = "",
        adopt: Literal[True],
        on_move: Callable[[Move], object] | None = None,
    ) -> list[Job]: ...

    def jobs(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        pool: str = "",
        adopt: bool = False,
        on_move: Callable[[Move], object] | None = None,
    ) -> list[JobInfo] | list[Job]:
        """Lists the live jobs that have all of these labels, whoever holds them.

        With `adopt`, this client takes over each that it does not hold yet, and returns their
        handles. It does not wait for them to run. `on_move` serves those that are movable.
        """
        listed = self._list(labels, pool, adopt).result()
        if not adopt:
            return [JobInfo._of(job) for job in listed]
        entries = self._adopt(listed, in_thread(on_move) if on_move else None)
        try:
            return [Job(self, entry) for entry in self._adopted(entries)]
        except BaseException:
            self._detach(entries)  # they are running work, which a failed call must not end
            raise

    def submit(self, command: Command, **options: Unpack[TaskOptions]) -> Task:
        """Hands the daemon a task, and returns once it has stored that and its inputs.

        `command` is a program and its arguments, or a list of such steps to run in order.
        """
        return self.task(self._block(self._tasks.submit(task_spec(command, options), options)))

    def task(self, task_id: str) -> Task:
        """A handle on a task that any program has submitted. An array's name stands for all of its tasks."""
        return Task(self, task_id)

    def tasks(
        self, *, states: Sequence[str] = (), labels: Mapping[str, str] | None = None
    ) -> list[TaskInfo]:
        """Lists the tasks, ended ones too, that are in one of these states and have all of these labels."""
        return self._block(self._tasks.find("", states, labels or {}))

    def claim(self, server: str, **options: Unpack[ClaimOptions]) -> Session:
        """Takes a ready server of the kind that the daemon's settings have as `[servers.NAME]`.

        With none ready it raises Limit, whose reason is NO_READY_SERVER.
        """
        return Session(self, self._block(self._claims.claim(claim_request(server, options))))

    def close(self) -> None:
        """Releases every job, and waits up to ten seconds for that. Exiting does so too."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
