"""Keeps a client's view of its jobs up to date, with one watch and with look-ups for its gaps."""

import asyncio
import logging
import math
import secrets
from collections.abc import Collection, Mapping

from . import _api
from ._book import Book
from ._entry import Entry, adoptions_of
from ._errors import Error, Lost, NotFound, Unavailable
from ._line import Line, pauses

_LOOK_TIMEOUT = 30
# How often to list the jobs, in seconds, if no watch can be had, as at the daemon's limit of
# watchers.
_LIST_EVERY = 1
# Up to this many jobs or VMs are looked up one by one. For more, a listing is quicker.
_FEW = 64


class Tracker:
    def __init__(self, line: Line) -> None:
        self.labels = {_api.HOLDER_LABEL: secrets.token_hex(8)}
        self.book = Book()
        self._line = line
        self._stale = asyncio.Event()  # set when any event may have been missed
        self._doubts: set[Entry] = set()  # the jobs for which an event may have been missed
        self._has_doubts = asyncio.Event()
        self._origin: object = None  # revisions can be compared only while this is unchanged
        self._may_be_restored = False
        self._watched_from: float = math.inf  # the watch gives every event after this revision

    def placed(self, entry: Entry, reply: _api.Message) -> None:
        # If the job already runs, the watch's record is at least as new, and may have a move.
        if entry.place is None or reply.job.HasField("end_time"):
            self.book.learn(reply.job)
        if reply.revision < self._watched_from:
            self._stale.set()
        elif entry.request.adopt:  # its VM may have begun to drain under its earlier holder
            self.doubt(entry.request.job_id)

    def refused(self, job_id: str, sent: float) -> None:
        """Handles a refused renewal. It means nothing if sent before the job was known placed."""
        if (entry := self.book.entries.get(job_id)) and entry.known_since < sent:
            self.doubt(job_id)

    def doubt(self, job_id: str) -> None:
        """Marks a job to be looked up, because an event about it may have been missed."""
        if (entry := self.book.entries.get(job_id)) and entry.is_live():
            self._doubts.add(entry)
            self._has_doubts.set()

    async def run(self) -> None:
        while True:
            self._watched_from = math.inf
            if not self.book.entries:
                await self._stale.wait()
            try:
                revision = await self._catch_up()
                work = self._follow(revision), self._clear_doubts(), self._stale.wait()
                tasks = [asyncio.create_task(it) for it in work]
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*done)
            except Error as cause:
                logging.getLogger("fleetfit").debug("listing the jobs again: %s", cause)
                await asyncio.sleep(_LIST_EVERY)

    async def list_jobs(
        self, labels: Mapping[str, str], pool: str = ""
    ) -> tuple[list[_api.Message], int]:
        """Returns the live jobs with these labels, and the revision from which to watch them."""
        request = _api.message("ListJobsRequest")(labels=labels, pool=pool)
        pages = await self._pages("PlacementService/ListJobs", request)
        return [job for page in pages for job in page.jobs], int(pages[0].revision)

    async def _follow(self, revision: int) -> None:
        request = _api.message("WatchRequest")(
            after_revision=revision, labels=self.labels, own_drains_only=True
        )
        has_broken = False

        def take(message: _api.Message) -> None:
            nonlocal has_broken
            request.after_revision = message.revision
            for event in message.events:
                self.book.learn(event.job)
                self.book.learn_of_vm(event.vm)
                # The event may predate this client's own adoption of the job, so look the job up.
                if event.type == _api.ADOPTED:
                    self.doubt(event.job.job_id)
                elif event.type == _api.MOVED and event.job.job_id in self.book.entries:
                    self.book.entries[event.job.job_id].moved_to = event.job.vm_id
            if has_broken:
                has_broken, self._may_be_restored = False, True
                self._has_doubts.set()

        for pause in pauses():
            try:
                await self._line.watch(request, take)
            except Unavailable:
                has_broken = True
                await asyncio.sleep(pause)

    async def _clear_doubts(self) -> None:
        """Looks up the jobs that are in doubt. Returns when all jobs should be listed again.

        That is when too many are in doubt, or when the fleet was restored from a backup.
        """
        while await self._has_doubts.wait():
            self._has_doubts.clear()
            was_broken, self._may_be_restored = self._may_be_restored, False
            if was_broken and await self._find_origin() != self._origin:
                return
            doubts, self._doubts = [it for it in self._doubts if it.is_live()], set()
            if len(doubts) > _FEW:
                return
            for entry in doubts:
                await self._look_up(entry)
            await self._look_at_vms({id for it in doubts if it.is_live() for id in it.vm_ids()})

    async def _catch_up(self) -> int:
        """Lists this client's jobs to learn their state, and returns the revision to watch from."""
        self._origin = await self._find_origin()
        expected = {entry: entry.settled_vm_id() for entry in self.book.entries.values()}
        self._doubts.clear()
        jobs, revision = await self.list_jobs(self.labels)
        self._watched_from = revision
        self._stale.clear()
        unlisted = {it for it in self.book.entries.values() if it.is_live()}
        for job in jobs:
            entry = self.book.entries.get(job.job_id)
            if entry and entry.request.request_id == job.request_id:
                unlisted.discard(entry)
                self._take_answer(entry, job, expected.get(entry))
        for entry in unlisted:
            await self._look_up(entry)
        await self._look_at_vms(list(self.book.by_vm))
        return revision

    async def _find_origin(self) -> object:
        """Returns the fleet's id, and when it was last restored from a backup."""
        fleet = await self._find("FleetService/GetFleet")
        return fleet and (fleet.fleet_id, fleet.restore_time)

    async def _look_up(self, entry: Entry) -> None:
        job_id, expected = entry.request.job_id, entry.settled_vm_id()
        reply = await self._find("PlacementService/GetJob", job_id=job_id)
        if reply is not None and reply.job.request_id == entry.request.request_id:
            self._take_answer(entry, reply.job, expected)
        elif reply is not None and entry.job and reply.job.create_time == entry.job.create_time:
            # A restored backup may show an earlier holder. In that case, adopt the job again.
            if adoptions_of(reply.job) < adoptions_of(entry.job):
                again = _api.message("Operation")(adopt=entry.adoption_from(reply.job))
                batch = _api.message("BatchRequest")(operations=[again])
                done = await self._line.call("PlacementService/Batch", batch, _LOOK_TIMEOUT)
                if done.results[0].HasField("place"):
                    return self._take_answer(entry, done.results[0].place.job, expected)
            # Send no release: a restored backup could take this client for the holder, and obey.
            entry.is_detached = True
            fate = "has ended" if reply.job.HasField("end_time") else "runs on"
            message = f"job {job_id!r} was adopted by another program, and {fate}"
            entry.end(Lost(message, "JOB_ADOPTED"))
        else:
            entry.end(Lost(f"job {job_id!r} has ended, and the daemon no longer says why"))

    def _take_answer(self, entry: Entry, job: _api.Message, expected: str | None) -> None:
        """Applies a job's looked-up record. `expected` is its VM when the look-up was sent."""
        if expected is not None and not job.HasField("end_time"):
            if expected != entry.settled_vm_id():
                return  # it has moved while the answer was on its way
            if job.vm_id != expected:
                where = f"has it on {job.vm_id}" if job.vm_id else "has it in the queue"
                message = f"job {job.job_id!r} runs on {expected}, but the daemon {where}"
                entry.end(Lost(f"{message}, as after a restore from a backup", "JOB_MISPLACED"))
                return
        self.book.learn(job)

    async def _look_at_vms(self, vm_ids: Collection[str]) -> None:
        if len(vm_ids) > _FEW:
            pages = await self._pages("FleetService/ListVms", _api.message("ListVmsRequest")())
            vms = [vm for page in pages for vm in page.vms]
        else:
            replies = [await self._find("FleetService/GetVm", vm_id=id) for id in vm_ids]
            vms = [reply.vm for reply in replies if reply is not None]
        for vm in vms:
            self.book.learn_of_vm(vm)

    async def _pages(self, method: str, request: _api.Message) -> list[_api.Message]:
        request.page_size = _api.MAX_BATCH
        pages = [await self._line.call(method, request, _LOOK_TIMEOUT)]
        while pages[-1].next_page_token:
            request.page_token = pages[-1].next_page_token
            pages.append(await self._line.call(method, request, _LOOK_TIMEOUT))
        return pages

    async def _find(self, method: str, **fields: str) -> _api.Message | None:
        request = _api.message(f"{method.split('/')[1]}Request")(**fields)
        try:
            return await self._line.call(method, request, _LOOK_TIMEOUT)
        except NotFound:
            return None
