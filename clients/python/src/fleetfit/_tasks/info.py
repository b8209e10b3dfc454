"""A task, its attempts and an array's progress, as the daemon reports them."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

from .. import _api


@dataclass(frozen=True, kw_only=True)
class AttemptInfo:
    """One attempt at a task: one try at running its command on a VM."""

    number: int  # which attempt this is, counted from 1
    vm_id: str  # the id of the VM that the attempt was given
    start_time: datetime | None  # when the command started; None if it has not
    end_time: datetime | None  # when the attempt ended; None if it has not
    end: str | None  # how the attempt ended, such as "exited", "out_of_memory" or "vm_lost"
    reason: str  # why the attempt ended, in words
    exit_code: int | None  # as in `TaskInfo`; None if the command was not seen to end
    peak_memory: int | None  # the most memory that the command used, in bytes, if measured
    cpu_seconds: float | None  # the CPU time that the command used, if measured
    # the resources that the attempt held, which can be less than the task asked for in a pool that
    # sizes tasks by measurement
    granted: Mapping[str, str]

    @classmethod
    def _of(cls, attempt: _api.Message) -> Self:
        cpu_time = _field(attempt, "cpu_time")
        return cls(
            number=attempt.number,
            vm_id=attempt.vm_id,
            start_time=_time(attempt, "start_time"),
            end_time=_time(attempt, "end_time"),
            end=_api.word("AttemptEnd", attempt.end) if attempt.end else None,
            reason=attempt.reason,
            exit_code=_field(attempt, "exit_code"),
            peak_memory=_field(attempt, "peak_memory_bytes"),
            cpu_seconds=None if cpu_time is None else cpu_time.ToNanoseconds() / 1e9,
            granted=dict(attempt.granted),
        )


@dataclass(frozen=True, kw_only=True)
class TaskInfo:
    """A description of one task, as `Client.tasks` and `Task.list` return it."""

    id: str  # the task's id, such as "sweep.7" for a task of an array
    exact_id: str  # a form of the id that never means a later task of the same name
    index: int | None  # the task's index in its array; None if it is not in one
    state: str  # "queued", "starting", "running", "succeeded", "failed" or "cancelled"
    reason: str  # what the task waits for, or why it ended
    # None until the task has ended; then the command's exit code, or 124 for a time-out, 125 for a
    # failure of fleetfit or the VM, 137 for lack of memory, 143 if it was cancelled, and 128 + N
    # for signal N
    exit_code: int | None
    labels: Mapping[str, str]  # the task's labels
    resources: Mapping[str, str]  # the resources that the task asked for
    team: str  # the team of the token that submitted the task; empty if it has none
    # what the attempts cost; None until the task has ended, or if its VMs have no price
    cost: float | None
    attempts: tuple[AttemptInfo, ...]  # the task's attempts, oldest first

    @classmethod
    def _of(cls, task: _api.Message) -> Self:
        return cls(
            id=task.task_id,
            exact_id=task.exact_id,
            index=_field(task, "index"),
            state=_api.word("TaskState", task.state),
            reason=task.reason,
            exit_code=_field(task, "exit_code"),
            labels=dict(task.labels),
            resources=dict(task.resources),
            team=task.team,
            cost=_field(task, "cost"),
            attempts=tuple(map(AttemptInfo._of, task.attempts)),
        )


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How a task, or all the tasks of an array, ended. `Task.wait` returns this."""

    exit_code: int  # as in `TaskInfo`; for an array, 0 if every task succeeded and otherwise 1
    succeeded: int  # how many tasks succeeded
    failed: int  # how many tasks failed
    cancelled: int  # how many tasks were cancelled
    task: TaskInfo | None  # the task's final state; None for an array

    @classmethod
    def _of(cls, reply: _api.Message) -> Self:
        counts, task = reply.counts, _field(reply, "task")
        return cls(
            exit_code=int(counts.failed + counts.cancelled > 0) if task is None else task.exit_code,
            succeeded=counts.succeeded,
            failed=counts.failed,
            cancelled=counts.cancelled,
            task=None if task is None else TaskInfo._of(task),
        )


@dataclass(frozen=True, kw_only=True)
class Log:
    """Output of one attempt at a task: all of it from `Task.log`, or a piece from `Task.follow`."""

    attempt: int  # the attempt's number, counted from 1; 0 if nothing has been written
    stdout: bytes  # what the command wrote to standard output
    stderr: bytes  # what the command wrote to standard error


def _field(message: _api.Message, name: str) -> Any:
    return getattr(message, name) if message.HasField(name) else None


def _time(message: _api.Message, name: str) -> datetime | None:
    return getattr(message, name).ToDatetime(UTC) if message.HasField(name) else None
