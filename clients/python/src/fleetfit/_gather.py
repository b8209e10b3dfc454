"""Batches the requests that are made at the same time into one call.

A lone request is sent at once. Requests that come while calls are in flight go together in the next
call.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from . import _api
from ._errors import Error

# The largest single request, chosen so that a batch stays within the daemon's size limit.
MAX_ITEM_BYTES = _api.MAX_REQUEST_BYTES // 4
_IN_FLIGHT = 3

_Waiting = tuple[_api.Message, int, asyncio.Future[_api.Message]]


class Gather:
    def __init__(
        self, send: Callable[[list[_api.Message]], Awaitable[Sequence[_api.Message]]]
    ) -> None:
        """`send` makes one call for a list of requests, and returns their results in order."""
        self._send = send
        self._queue: asyncio.Queue[_Waiting] = asyncio.Queue()

    async def send(self, request: _api.Message, size: int) -> _api.Message:
        reply = asyncio.get_running_loop().create_future()
        self._queue.put_nowait((request, size, reply))
        result = await reply
        if isinstance(result, Error):
            raise type(result)(str(result), result.reason)
        return result

    async def run(self) -> None:
        await asyncio.gather(*(self._serve() for _ in range(_IN_FLIGHT)))

    async def _serve(self) -> None:
        while True:
            batch = [await self._queue.get()]
            size = batch[0][1]
            while self._queue.qsize() and len(batch) < _api.MAX_BATCH and size < 2 * MAX_ITEM_BYTES:
                batch.append(self._queue.get_nowait())
                size += batch[-1][1]
            try:
                results = await self._send([request for request, _, _ in batch])
            except Error as error:
                results = [error] * len(batch)
            for (_, _, reply), result in zip(batch, results, strict=True):
                if not reply.done():
                    reply.set_result(result)
