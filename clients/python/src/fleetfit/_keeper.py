"""Sees each job through: places it, renews its lease, and releases it."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence

from . import _api, _errors
from ._errors import Conflict, Denied, Error, NotFound, TimedOut, Unavailable
from ._gather import Gather
from ._line import InDoubt, Line, pauses
from ._moving import BaseMove, answer_moves
from ._options import Options
from ._tracker import Entry, Tracker, settle

_BATCH_TIMEOUT = 10
# Just over the time for which a replica holds a call during a failover.
_RENEW_TIMEOUT = 4
# So that two renewals in a row can fail.
_RENEWALS_PER_TERM = 3

OnMove = Callable[[_api.Message], BaseMove]

_log = logging.getLogger("fleetfit")


class Keeper:
    def __init__(self, options: Options) -> None:
        self._patience = options.patience
        self._lines = batches, renewals, looks = [Line(options) for _ in range(3)]
        self.tracker = Tracker(looks)

        async def batch(operations: list[_api.Message]) -> Sequence[_api.Message]:
            request = _api.message("BatchRequest")(operations=operations)
            reply = await batches.call("PlacementService/Batch", request, _BATCH_TIMEOUT)
            return list(reply.results)

        async def renew(job_ids: list[str]) -> Sequence[_api.Message]:
            request = _api.message("RenewRequest")(job_ids=job_ids)
            reply = await renewals.call("PlacementService/Renew", request, _RENEW_TIMEOUT)
            return list(reply.renewals)

        self._operations, self._renewals = Gather(batch), Gather(renew)

    async def run(self) -> None:
        try:
            await asyncio.gather(self._operations.run(), self._renewals.run(), self.tracker.run())
        finally:
            for line in self._lines:
                line.close()

    async def keep(self, entry: Entry, timeout: float | None, on_move: OnMove | None) -> None:
        job_id = entry.request.job_id
        if timeout is not None:
            late = TimedOut(f"job {job_id!r} was not running within {timeout:g} s")
            timer = asyncio.get_running_loop().call_later(
                timeout, lambda: None if entry.started.done() else entry.end(late)
            )
        if await self._claim_id(entry):
            if await self._place(entry):
                tasks = [asyncio.create_task(self._renew(entry))]
                if on_move:
                    tasks.append(asyncio.create_task(answer_moves(self._lines[0], entry, on_move)))
                await entry.is_over.wait()
                for task in tasks:
                    task.cancel()
                settle(entry.ended, None)
                settle(entry.drained, None)
                await self._release(entry)
            del self.tracker.entries[job_id]
        if timeout is not None:
            timer.cancel()
        settle(entry.released, None)
        entry.forgotten.set()

    async def _claim_id(self, entry: Entry) -> bool:
        """An earlier job with this id may still be being released."""
        job_id = entry.request.job_id
        while (earlier := self.tracker.entries.setdefault(job_id, entry)) is not entry:
            if not earlier.is_over.is_set():
                entry.end(Conflict(f"this client holds a job {job_id!r} already"))
                return False
            try:
                await asyncio.wait_for(earlier.forgotten.wait(), self._patience)
            except TimeoutError:
                entry.end(Unavailable(f"no daemon has answered the release of the last {job_id!r}"))
                return False
        return True

    async def _place(self, entry: Entry) -> bool:
        """Returns whether the job may have been placed.

        Once a try may have acted, only an answer ends this, even if the caller has gone: a Release
        sent sooner could be overtaken by that try.
        """
        began, in_doubt = time.monotonic(), False
        for pause in pauses():
            try:
                self.tracker.placed((await self._operate(place=entry.request)).place)
                return True
            except Unavailable as error:
                in_doubt |= isinstance(error, InDoubt)
                if time.monotonic() - began > self._patience:
                    entry.end(Unavailable(str(error)))
            except Error as error:
                entry.end(error)
                break
            if entry.is_over.is_set() and not in_doubt:
                break
            await asyncio.sleep(pause)
        return in_doubt

    async def _renew(self, entry: Entry) -> None:
        job_id, lease = entry.request.job_id, entry.request.lease.ToNanoseconds() / 1e9
        period = lease / _RENEWALS_PER_TERM
        while lease > 0:
            # Jobs with one period share their beats, and so their renewals share a call.
            await asyncio.sleep(period - time.monotonic() % period)
            while True:
                try:
                    renewal = await self._renewals.send(job_id, 4 * len(job_id))
                    break
                # No refusal of the call is final: the job runs on, and a token may yet be replaced.
                except Error as error:
                    _log.debug("a renewal failed: %s", error)
                    await asyncio.sleep(min(lease / 10, 0.5))
            if renewal.HasField("error"):
                self.tracker.stale.set()

    async def _release(self, entry: Entry) -> None:
        job_id, began = entry.request.job_id, time.monotonic()
        request = _api.message("ReleaseRequest")(
            job_id=job_id, request_id=entry.request.request_id, vm_fault=entry.vm_fault
        )
        for pause in pauses():
            try:
                await self._operate(release=request)
                return
            except NotFound:
                return
            except Error as error:
                is_final = not isinstance(error, Unavailable)
                is_late = time.monotonic() - began > self._patience
                if (is_final or is_late) and not entry.released.done():
                    _log.warning("job %r is not yet released: %s", job_id, error)
                    settle(entry.released, error)
                if is_final and not isinstance(error, Denied):  # a token may yet be replaced
                    return
            await asyncio.sleep(pause)

    async def _operate(self, **request: _api.Message) -> _api.Message:
        """It never waits for a VM, so no call waits behind another's."""
        operation = _api.message("Operation")(**request)
        result = await self._operations.send(operation, operation.ByteSize())
        if result.HasField("error"):
            raise _errors.of_operation(result.error)
        return result
