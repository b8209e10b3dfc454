"""Manages each job from start to end: places it, renews its lease, and releases it."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Mapping, Sequence

from . import _api, _errors
from ._entry import Entry, settle
from ._errors import Conflict, Denied, Error, NotFound, TimedOut, Unavailable
from ._gather import Gather
from ._line import InDoubt, Line, pauses
from ._moving import BaseMove, answer_moves
from ._options import Options
from ._renewer import Renewer
from ._tracker import Tracker

_BATCH_TIMEOUT = 10

OnMove = Callable[[_api.Message], BaseMove]

_log = logging.getLogger("fleetfit")


class Keeper:
    def __init__(self, options: Options, loop: asyncio.AbstractEventLoop) -> None:
        self._patience = options.patience
        self._lines = batches, looks = [Line(options) for _ in range(2)]
        self.tracker = Tracker(looks)

        async def batch(operations: list[_api.Message]) -> Sequence[_api.Message]:
            request = _api.message("BatchRequest")(operations=operations)
            reply = await batches.call("PlacementService/Batch", request, _BATCH_TIMEOUT)
            return list(reply.results)

        def on_refusal(job_id: str, sent: float) -> None:
            with contextlib.suppress(RuntimeError):  # the client has closed
                loop.call_soon_threadsafe(self.tracker.refused, job_id, sent)

        self._operations, self._renewer = Gather(batch), Renewer(options, on_refusal)

    async def run(self) -> None:
        try:
            await asyncio.gather(self._operations.run(), self.tracker.run())
        finally:
            self._renewer.close()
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
            # Renewals begin at once, since the job may be placed long before the reply says so.
            if lease := entry.request.lease.ToNanoseconds() / 1e9:
                self._renewer.add(job_id, lease)
            if is_placed := await self._place(entry):
                await self._hold(entry, on_move)
            if lease:
                self._renewer.remove(job_id, lease)
            if is_placed and entry.is_ours_to_release():
                await self._release(entry)
            self.tracker.book.remove(entry)
        if timeout is not None:
            timer.cancel()
        settle(entry.released, None)
        entry.forgotten.set()

    async def list_jobs(self, labels: Mapping[str, str], pool: str) -> list[_api.Message]:
        began = time.monotonic()
        for pause in pauses():
            try:
                return (await self.tracker.list_jobs(labels, pool))[0]
            except Unavailable as error:
                if time.monotonic() - began > self._patience:
                    raise Unavailable(str(error)) from None
                await asyncio.sleep(pause)
        raise AssertionError("the pauses have no end")

    async def _claim_id(self, entry: Entry) -> bool:
        """Registers the entry under its job id, and returns whether that worked.

        If an earlier job with this id is still being released, this waits for it.
        """
        job_id = entry.request.job_id
        while (earlier := self.tracker.book.entries.setdefault(job_id, entry)) is not entry:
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
        """Places the job, retrying through outages, and returns whether it may have been placed.

        Once a try may have taken effect, the retries go on until the daemon answers, even if the
        caller has given up. A Release that was sent sooner could be overtaken by that try.
        """
        began, in_doubt = time.monotonic(), False
        for pause in pauses():
            try:
                self.tracker.placed(entry, (await self._operate(**_operation(entry))).place)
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

    async def _hold(self, entry: Entry, on_move: OnMove | None) -> None:
        """Answers requests to move the job, until the job has ended or its handle has let go."""
        line, book = self._lines[0], self.tracker.book
        moves = on_move and asyncio.create_task(answer_moves(line, book, entry, on_move))
        await entry.is_over.wait()
        if moves:
            moves.cancel()
        settle(entry.ended, None)
        settle(entry.drained, None)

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
        """Sends one operation in the next batch. None waits for a VM, so none holds up another."""
        operation = _api.message("Operation")(**request)
        result = await self._operations.send(operation, operation.ByteSize())
        if result.HasField("error"):
            raise _errors.of_operation(result.error)
        return result


def _operation(entry: Entry) -> dict[str, _api.Message]:
    """Returns the operation that makes the job this client's: a place, or an adoption."""
    if entry.listed is None:
        return {"place": entry.request}
    return {"adopt": entry.adoption_from(entry.listed)}
