"""What the client knows of one job. The job's handle, the keeper and the tracker share it.

A job only goes forward, from waiting to running to ended. So replies, events and listings can come
in any order, and the record that is furthest on is the right one.
"""

import asyncio
import math
import time
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from . import _api, _errors
from ._errors import Error

T = TypeVar("T")


@dataclass(frozen=True)
class Drain:
    """A notice that the job's VM is draining, which means that it takes no new jobs.

    The jobs on the VM run on, until the `deadline` if there is one.
    """

    reason: str  # why the VM is draining
    deadline: datetime | None  # when the provider will take the VM away, if it has said


def settle(future: Future[T], value: T) -> None:
    """Sets the future's result, unless it already has one."""
    if not future.done():
        future.set_result(value)


def promise() -> Future[Any]:
    """Returns a future that cannot be cancelled, even by a caller who gives up waiting for it."""
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()
    return future


def devices_of(place: _api.Message) -> dict[str, list[int]]:
    return {resource: list(devices.indices) for resource, devices in place.devices.items()}


def adoptions_of(job: _api.Message) -> int:
    count = job.labels.get(_api.ADOPTIONS_LABEL, "")
    return int(count) if count.isdecimal() else 0


class Entry:
    """The state of one job. Callers' threads only wait on its futures, and read `place`."""

    def __init__(self, request: _api.Message, listed: _api.Message | None = None) -> None:
        """`listed` is the job as a listing showed it, if it is to be adopted from there."""
        self.request, self.listed = request, listed
        self.job: _api.Message | None = None
        self.known_since = math.inf  # when `job` was first set, by the monotonic clock
        self.place: _api.Message = None  # the record when it began to run, or was last moved
        self.is_asked = asyncio.Event()  # set when `job` may have a new move
        self.is_confirming = False  # the daemon may have recorded the move already
        self.has_handle = False
        self.moved_to: str | None = None  # differs from `place` if another caller confirmed
        self.drain: Drain | None = None
        self.vm_fault = ""
        self.is_detached = False  # the handle has let go, and no release is wanted
        self.is_over = asyncio.Event()  # the job has ended, or its handle has let go
        self.forgotten = asyncio.Event()  # nothing more will be sent about the job
        self.answered: Future[Error | None] = promise()  # None once it is known to be placed
        self.started: Future[_api.Message | Error] = promise()
        self.ended: Future[Error | None] = promise()
        self.drained: Future[Drain | None] = promise()
        self.released: Future[Error | None] = promise()

    def is_live(self) -> bool:
        return self.job is not None and not self.is_over.is_set()

    def is_ours_to_release(self) -> bool:
        """Whether letting go of the job should release it.

        An adopted job is running work. If the call that adopted it fails before the caller has a
        handle, the job must go on.
        """
        if self.is_detached:
            return False
        is_new = not self.request.adopt or self.job is not None and adoptions_of(self.job) == 0
        return self.has_handle or is_new

    def adoption_from(self, holder: _api.Message) -> _api.Message:
        """Returns the request that takes the job from the program that holds it in `holder`."""
        return _api.message("AdoptRequest")(
            job_id=self.request.job_id,
            previous_request_id=holder.request_id,
            request_id=self.request.request_id,
            holder=self.request.labels[_api.HOLDER_LABEL],
        )

    def vm_ids(self) -> set[str]:
        """The VMs whose drains concern the job: its own, and any that it is moving to."""
        ids = {self.job.vm_id, self.job.move.vm_id} if self.job is not None else set()
        return (ids | {self.place.vm_id} if self.place is not None else ids) - {""}

    def settled_vm_id(self) -> str | None:
        """The VM that the daemon must agree the job is on. None unless it runs and is
        not moving.
        """
        if self.place is None or self.is_confirming:
            return None
        return str(self.place.vm_id) if self.moved_to in (None, self.place.vm_id) else None

    def end(self, cause: Error) -> None:
        settle(self.answered, cause)
        settle(self.started, cause)
        if not self.is_over.is_set():
            settle(self.ended, cause)
        self.is_over.set()

    def arrive(self, job: _api.Message) -> None:
        """Applies the reply to a confirmed move, which may come before the watch reports it."""
        self.job = self.job if self.job is not None and self.job.vm_id == job.vm_id else job
        self.place, self.moved_to = job, None

    def set_drain(self, drain: Drain | None) -> None:
        """Records whether the job's VM drains. The caller hears of that only once the job runs."""
        self.drain = drain
        if drain is None and self.drained.done() and not self.is_over.is_set():
            self.drained = promise()
        elif drain is not None and self.place is not None:
            settle(self.drained, drain)

    def learn(self, job: _api.Message) -> None:
        def progress(job: _api.Message) -> tuple[bool, bool]:
            return job.HasField("end_time"), job.state == _api.RUNNING

        if self.job is not None and progress(job) < progress(self.job):
            return
        self.job, self.known_since = job, min(self.known_since, time.monotonic())
        if end := _errors.end_of(job):
            self.end(end)
            return
        settle(self.answered, None)
        if job.state == _api.RUNNING:
            if self.place is None:
                self.place = job
            if job.HasField("move"):
                self.is_asked.set()
            settle(self.started, job)
