"""Passes the daemon's requests to move a job to the caller's `on_move`, and sends the answers."""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future
from datetime import UTC, datetime

from . import _api
from ._book import Book
from ._entry import Entry, devices_of, promise, settle
from ._errors import Error, Lost, Unavailable
from ._line import Line, pauses

_ANSWER_TIMEOUT = 10


class BaseMove:
    """What `Move` and `AsyncMove` share: the place that a job is asked to move to."""

    def __init__(self, place: _api.Message) -> None:
        self.vm_id: str = place.vm_id  # the id of the new VM
        self.address: str = place.vm_address  # the address of the new VM
        # the indices of the devices to use on the new VM, by resource
        self.devices: Mapping[str, Sequence[int]] = devices_of(place)
        self.ports: Mapping[str, int] = dict(place.ports)  # the job's port numbers there, by name
        self.reason: str = place.reason  # why the daemon asks for the move
        # confirm by this time, or the move may be called off
        self.deadline: datetime = place.deadline.ToDatetime(UTC)
        self._is_confirmed: Future[bool] = promise()
        self._outcome: Future[Error | None] = promise()
        self._has_returned: Future[None] = promise()

    def _confirm(self) -> Future[Error | None]:
        settle(self._is_confirmed, True)
        return self._outcome

    def _finish(self, call: Callable[[], object]) -> None:
        try:
            call()
        except Exception:
            logging.getLogger("fleetfit").exception("on_move failed")
        finally:
            settle(self._is_confirmed, False)
            settle(self._has_returned, None)


class Move(BaseMove):
    """The daemon's request to move a job to another VM, as passed to your `on_move` callback.

    Start the job at `address`, and then call `confirm`. If the callback returns without confirming,
    the move is declined and the job stays where it is.
    """

    def confirm(self) -> None:
        """Tells the daemon that the job runs on the new VM. The call waits through any outage.

        If this returns, the old VM may stop at once. If it raises an `Error`, the job is still on
        the old VM, so stop what you started on the new one.
        """
        if error := self._confirm().result():
            raise error


class AsyncMove(BaseMove):
    """The daemon's request to move a job to another VM. This is the asyncio form of `Move`."""

    async def confirm(self) -> None:
        """Tells the daemon that the job runs on the new VM. The call waits through any outage.

        If this returns, the old VM may stop at once. If it raises an `Error`, the job is still on
        the old VM, so stop what you started on the new one.
        """
        if error := await asyncio.wrap_future(self._confirm()):
            raise error


def in_thread(on_move: Callable[[Move], object]) -> Callable[[_api.Message], BaseMove]:
    """Wraps `on_move` to run on a new thread, so that a blocking callback delays no renewal."""

    def begin(place: _api.Message) -> BaseMove:
        move = Move(place)
        threading.Thread(target=move._finish, args=[lambda: on_move(move)], daemon=True).start()
        return move

    return begin


def in_this_loop(
    on_move: Callable[[AsyncMove], Awaitable[object]],
) -> Callable[[_api.Message], BaseMove]:
    loop = asyncio.get_running_loop()

    def begin(place: _api.Message) -> BaseMove:
        move = AsyncMove(place)

        async def call() -> None:
            await on_move(move)

        task = asyncio.run_coroutine_threadsafe(call(), loop)
        task.add_done_callback(lambda _: move._finish(task.result))
        return move

    return begin


async def answer_moves(
    line: Line, book: Book, entry: Entry, begin: Callable[[_api.Message], BaseMove]
) -> None:
    """Passes each of a job's moves to its callback, one at a time, and sends the answers.

    If two overlapped, a callback that is cleaning up after one move could stop the job that the
    next move has started on the same VM.
    """
    last = None
    while True:
        await entry.is_asked.wait()
        entry.is_asked.clear()
        if entry.job is None or not entry.job.HasField("move") or entry.job.move == last:
            continue
        move = begin(last := entry.job.move)
        try:
            confirm = await asyncio.wrap_future(move._is_confirmed)
            which = {"job_id": entry.request.job_id, "vm_id": last.vm_id, "move_id": last.move_id}
            entry.is_confirming = confirm
            job = await _answer(line, **which, confirm=confirm)
            if confirm:
                book.arrive(entry, job)
                settle(move._outcome, None)
        except Error as refusal:
            settle(move._outcome, refusal)
            await asyncio.wrap_future(move._has_returned)
        finally:
            entry.is_confirming = False
            settle(move._outcome, Lost("the move was declined, or the job has ended"))


async def _answer(line: Line, **fields: object) -> _api.Message:
    request = _api.message("AnswerMoveRequest")(**fields)
    for pause in pauses():
        try:
            return (await line.call("PlacementService/AnswerMove", request, _ANSWER_TIMEOUT)).job
        except Unavailable:
            await asyncio.sleep(pause)
