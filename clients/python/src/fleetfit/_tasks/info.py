"""A task, its attempts and an array's progress, as the daemon reports them."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

from .. import _api


@dataclass(frozen=True, kw_only=True)
class AttemptInfo:
    number: int  # counted from 1
    vm_id: str
    start_time: datetime | None
    end_time: datetime | None
    end: str | None  # such as "exited", "out_of_memory" or "vm_lost"
    reason: str  # the same in words
    exit_code: int | None
    peak_memory: int | None  # in bytes
    cpu_seconds: float | None
    granted: Mapping[str, str]  # what its job held, which a pool may have made less than was asked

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
    id: str
    exact_id: str  # a form of the id that never means a later task of the same name
    index: int | None  # in its array
    state: str  # "queued", "starting", "running", "succeeded", "failed" or "cancelled"
    reason: str  # what it waits for, or why it ended
    exit_code: int | None  # once it has ended, by the rules of `fleetfit run`
    labels: Mapping[str, str]
    resources: Mapping[str, str]  # what it asked for
    team: str  # empty if the token that submitted it has none
    cost: float | None  # once it has ended, if its VMs have a price
    attempts: tuple[AttemptInfo, ...]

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
    """How a task ended, or all the tasks of an array."""

    exit_code: int  # a task's own; for an array, 0 if all succeeded and otherwise 1
    succeeded: int
    failed: int
    cancelled: int
    task: TaskInfo | None  # None for an array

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
    """Some or all of what one attempt has written."""

    attempt: int  # counted from 1; it is 0 if nothing has been written
    stdout: bytes
    stderr: bytes


def _field(message: _api.Message, name: str) -> Any:
    return getattr(message, name) if message.HasField(name) else None


def _time(message: _api.Message, name: str) -> datetime | None:
    return getattr(message, name).ToDatetime(UTC) if message.HasField(name) else None
