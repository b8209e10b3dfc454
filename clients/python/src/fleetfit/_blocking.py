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
    """A job that this client holds: room on a VM, in which you start your own program.

    Get one from `Client.job`. The job is released when you call `release`, when its `with` block
    ends, when its client closes, or when this handle is garbage-collected.
    """

    def lost(self, timeout: float | None = None) -> Error | None:
        """Waits until the job ends without your having released it, and returns the cause.

        The cause is usually a `Lost`, and is returned, not raised. The result is None if `timeout`
        seconds pass first, or once you have released the job. An outage of the daemon does not
        count as a loss, because the VM runs on.
        """
        ended = self._entry.ended
        return ended.result() if wait([ended], timeout).done else None

    def draining(self, timeout: float | None = None) -> Drain | None:
        """Waits until the job's VM starts to drain, and returns the `Drain` notice.

        Returns None if `timeout` seconds pass first, or if the job ends without a drain.
        """
        wait([self._entry.drained], timeout)
        return self._latest_drain()

    def release(self, vm_fault: str = "") -> None:
        """Ends the job and frees its room on the VM, and waits for the daemon to confirm that.

        If the job failed because of its VM, say how in `vm_fault`. A VM drains after three of its
        jobs in a row report a fault.

        Raises `Unavailable` if no daemon answers within the client's `patience`. The client then
        goes on trying in the background.
        """
        if error := self._release(vm_fault).result():
            raise error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


class Session(BaseSession):
    """A game server that you have claimed with `Client.claim`.

    The session lasts until the server's process exits, its task is cancelled, or its `max_session`
    or lease runs out. Dropping this handle does not end it.
    """

    def __init__(self, client: BaseClient, reply: _api.Message) -> None:
        super().__init__(reply)
        self._client = client
        # the session as a task: wait for it, cancel it, read its log
        self.task = Task(client, self.task_id)

    def renew(self) -> None:
        """Renews the session's lease. The client does not do this for you.

        Raises `Lost` if the session has ended, or `Conflict` if it was claimed without a lease.
        """
        self._client._block(self._client._claims.renew(self.task_id))


class Client(BaseClient):
    """A client of a fleetfit daemon, for blocking code.

        with fleetfit.Client("127.0.0.1:50051") as client:
            with client.job("build", cpu=2, memory="4Gi", lease=30) as job:
                print(job.address)

    Make one client and share it between threads. If your program forks, make the client afterwards.
    """

    def job(
        self,
        job_id: str,
        *,
        on_move: Callable[[Move], object] | None = None,
        **needs: Unpack[Needs],
    ) -> Job:
        """Places a job on a VM, waits until that VM is ready, and returns the job's handle.

        `job_id` is an id of your choice. `Needs` lists the keyword arguments, such as `cpu`,
        `memory` and `lease`. Give each job a lease: the client renews it, and the daemon frees the
        room if your process is killed.

        With `on_move`, the daemon may ask you to move the job to another VM. The callback then gets
        a `Move`, on a thread of its own.

        Raises `Limit` if the pool is at a limit and the job may not queue, `Conflict` if the id is
        in use, `Failed` if no VM could be started, and `TimedOut` if `timeout` passes first.
        """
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
        """Lists the live jobs that have all of `labels`, whichever program holds them.

        `pool` limits the list to one pool. By default, each job is described by a `JobInfo`.

        With `adopt=True`, this client takes over each such job that it does not hold yet, and
        returns their handles. A program that has restarted gets its jobs back this way. Adopting
        needs at least one label, and does not wait for the jobs to run. Keep the handles, since a
        job is released when its handle is garbage-collected. `on_move` is called for the adopted
        jobs that are movable, as in `job`.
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
        """Submits a task: a command that the daemon runs on a VM, even after your program ends.

        `command` is a list of a program and its arguments, such as `["python3", "model.py"]`, or a
        list of such lists to run in order as steps. No shell reads it. `TaskOptions` lists the
        keyword arguments.

        The call returns a handle as soon as the daemon has stored the task and its input files. Use
        the handle's `wait` to wait for the task to end.
        """
        return self.task(self._block(self._tasks.submit(task_spec(command, options), options)))

    def task(self, task_id: str) -> Task:
        """Returns a handle on an existing task, whichever program submitted it.

        The name of an array stands for all of its tasks. This makes no call to the daemon, so a
        wrong id shows only when you use the handle.
        """
        return Task(self, task_id)

    def tasks(
        self, *, states: Sequence[str] = (), labels: Mapping[str, str] | None = None
    ) -> list[TaskInfo]:
        """Lists tasks, including those that have ended.

        With `states`, such as `["queued", "running"]`, only tasks in one of those states are
        listed. With `labels`, only tasks that have all of those labels are listed.
        """
        return self._block(self._tasks.find("", states, labels or {}))

    def claim(self, server: str, **options: Unpack[ClaimOptions]) -> Session:
        """Claims a ready game server, and returns its session, which has the address and ports.

        `server` is the NAME of a `[servers.NAME]` table in the daemon's settings. `ClaimOptions`
        lists the keyword arguments. If no server is ready, or none becomes ready within `wait`,
        this raises `Limit` with the reason `NO_READY_SERVER`.
        """
        return Session(self, self._block(self._claims.claim(claim_request(server, options))))

    def close(self) -> None:
        """Releases every job that this client holds, and closes its connections.

        It waits up to ten seconds for the releases. Tasks and sessions go on. The client also
        closes at the end of its `with` block, and when Python exits.
        """
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
