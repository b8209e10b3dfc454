"""What is known of each of a client's jobs, and the one watch that keeps that up to date.

A job only goes forward, from waiting to running to ended. So replies, events and listings can come
in any order, and whichever is furthest on is right.
"""

import asyncio
import logging
import math
import secrets
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

from . import _api, _errors
from ._errors import Error, Lost, NotFound, Unavailable
from ._line import Line, pauses

_LOOK_TIMEOUT = 30
# With no watch to be had, as at the daemon's limit of them, this is how often it lists.
_LIST_EVERY = 1

T = TypeVar("T")


@dataclass(frozen=True)
class Drain:
    """The job's VM takes no more jobs. Those on it run on, until the deadline if there is one."""

    reason: str
    deadline: datetime | None


def settle(future: Future[T], value: T) -> None:
    """The first value stands."""
    if not future.done():
        future.set_result(value)


def promise() -> Future[Any]:
    """One that a caller who gives up waiting cannot cancel."""
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()
    return future


def devices_of(place: _api.Message) -> dict[str, list[int]]:
    return {resource: list(devices.indices) for resource, devices in place.devices.items()}


class Entry:
    """Callers' threads touch only its futures, and read `place`."""

    def __init__(self, request: _api.Message) -> None:
        self.request = request
        self.job: _api.Message | None = None
        self.place: _api.Message = None  # as it began to run, or as its caller last moved it
        self.is_asked = asyncio.Event()  # `job` may have a new move
        self.drain: Drain | None = None
        self.vm_fault = ""
        self.is_over = asyncio.Event()  # it has ended, or its handle has let go
        self.forgotten = asyncio.Event()  # nothing more will be sent for it
        self.started: Future[_api.Message | Error] = promise()
        self.ended: Future[Error | None] = promise()
        self.drained: Future[Drain | None] = promise()
        self.released: Future[Error | None] = promise()

    def end(self, cause: Error) -> None:
        settle(self.started, cause)
        if not self.is_over.is_set():
            settle(self.ended, cause)
        self.is_over.set()

    def arrive(self, job: _api.Message) -> None:
        """Takes the reply to a confirmed move, which may come before the watch tells of it."""
        if self.job is not None and self.job.vm_id != job.vm_id:
            self._forget_drain()
        self.place = job

    def _forget_drain(self) -> None:
        self.drain = None
        if self.drained.done() and not self.is_over.is_set():
            self.drained = promise()

    def learn(self, job: _api.Message) -> None:
        def progress(job: _api.Message) -> tuple[bool, bool]:
            return job.HasField("end_time"), job.state == _api.RUNNING

        if self.job is not None and progress(job) < progress(self.job):
            return
        if self.job is not None and self.job.vm_id != job.vm_id:
            self._forget_drain()
        self.job = job
        if end := _errors.end_of(job):
            self.end(end)
        elif job.state == _api.RUNNING:
            if self.place is None:
                self.place = job
            if job.HasField("move"):
                self.is_asked.set()
            settle(self.started, job)
            if self.drain:
                settle(self.drained, self.drain)


class Tracker:
    def __init__(self, line: Line) -> None:
        self.labels = {"fleetfit/client": secrets.token_hex(8)}
        self.entries: dict[str, Entry] = {}  # by job id
        self.stale = asyncio.Event()  # something may have been missed
        self._line = line
        self._watched_from: float = math.inf  # the watch gives every event after this revision

    def placed(self, reply: _api.Message) -> None:
        entry = self.entries.get(reply.job.job_id)
        # Whatever the watch has brought is at least as new, and may have a move.
        if entry and (entry.place is None or reply.job.HasField("end_time")):
            self._learn(reply.job)
        if reply.revision < self._watched_from:
            self.stale.set()

    async def run(self) -> None:
        while True:
            self._watched_from = math.inf
            if not self.entries:
                await self.stale.wait()
            try:
                follow = asyncio.create_task(self._follow(await self._catch_up()))
                stale = asyncio.create_task(self.stale.wait())
                await asyncio.wait([follow, stale], return_when=asyncio.FIRST_COMPLETED)
                stale.cancel()
                if not follow.cancel():
                    follow.result()
            except Error as cause:
                logging.getLogger("fleetfit").debug("listing the jobs again: %s", cause)
                await asyncio.sleep(_LIST_EVERY)

    async def _follow(self, revision: int) -> None:
        request = _api.message("WatchRequest")(after_revision=revision, labels=self.labels)

        def take(message: _api.Message) -> None:
            request.after_revision = message.revision
            for event in message.events:
                self._learn(event.job)
                self._learn_of_vm(event.vm)

        for pause in pauses():
            try:
                await self._line.watch(request, take)
            except Unavailable:
                await asyncio.sleep(pause)

    async def _catch_up(self) -> int:
        """Learns how every job stands, and returns the revision to watch from."""
        request = _api.message("ListJobsRequest")(page_size=_api.MAX_BATCH, labels=self.labels)
        page = await self._line.call("PlacementService/ListJobs", request, _LOOK_TIMEOUT)
        revision, jobs = int(page.revision), list(page.jobs)
        while page.next_page_token:
            request.page_token = page.next_page_token
            page = await self._line.call("PlacementService/ListJobs", request, _LOOK_TIMEOUT)
            jobs.extend(page.jobs)
        self._watched_from = revision
        self.stale.clear()
        for job in jobs:
            self._learn(job)
        listed = {job.request_id for job in jobs}
        placed = [it for it in self.entries.values() if it.job and not it.is_over.is_set()]
        for entry in (it for it in placed if it.request.request_id not in listed):
            job_id = entry.request.job_id
            reply = await self._find("PlacementService/GetJob", job_id=job_id)
            if reply is not None and reply.job.request_id == entry.request.request_id:
                entry.learn(reply.job)
            else:
                entry.end(Lost(f"job {job_id!r} has ended, and the daemon no longer says why"))
        for vm_id in {job.vm_id for job in jobs if job.vm_id}:
            if (reply := await self._find("FleetService/GetVm", vm_id=vm_id)) is not None:
                self._learn_of_vm(reply.vm)
        return revision

    async def _find(self, method: str, **fields: str) -> _api.Message | None:
        request = _api.message(f"{method.split('/')[1]}Request")(**fields)
        try:
            return await self._line.call(method, request, _LOOK_TIMEOUT)
        except NotFound:
            return None

    def _learn(self, job: _api.Message) -> None:
        entry = self.entries.get(job.job_id)
        if entry and entry.request.request_id == job.request_id:
            entry.learn(job)

    def _learn_of_vm(self, vm: _api.Message) -> None:
        if vm.state != _api.DRAINING:
            return
        deadline = vm.deadline.ToDatetime(UTC) if vm.HasField("deadline") else None
        for entry in self.entries.values():
            if entry.job is not None and entry.job.vm_id == vm.vm_id:
                entry.drain = Drain(vm.reason, deadline)
                entry.learn(entry.job)
