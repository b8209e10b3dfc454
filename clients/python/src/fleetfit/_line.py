"""A connection to a daemon that is made when it is needed, and dropped when it fails.

It wraps gRPC's blocking API, since grpc.aio does not work beside a program's own event loop.
"""

import asyncio
import contextlib
import random
import threading
import time
from collections.abc import AsyncGenerator, Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import grpc

from . import _api, _errors
from ._errors import Denied, Unavailable
from ._options import Options

T = TypeVar("T")

_CONNECT_TIMEOUT = 5
_SERVING = b"\x08\x01"


class InDoubt(Unavailable):
    """No answer came, but the call may have taken effect."""


def pauses() -> Iterator[float]:
    """Yields the back-off between tries, in seconds.

    The pauses stay short, since a daemon that has come back gives each lease only one term in which
    to be renewed.
    """
    pause = 0.025
    while True:
        yield pause * random.uniform(0.5, 1)
        pause = min(2 * pause, 0.5)


@dataclass(eq=False)
class _Connection:
    channel: grpc.Channel
    metadata: tuple[tuple[str, str], ...]
    has_served: bool = False


class Line:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._current: _Connection | None = None
        self._connecting = asyncio.Lock()

    async def call(self, method: str, request: _api.Message, timeout: float) -> _api.Message:
        """Makes one try of a call. `timeout` counts from when there is a connection."""
        connection = await self._connection()
        stub: Any = connection.channel.unary_unary(f"/fleetfit.v1.{method}")
        call = stub.future(request.SerializeToString(), timeout, connection.metadata)
        try:
            reply = await _outcome(call)
        except grpc.RpcError as failure:
            self._fail(connection, failure)
        connection.has_served = True
        return _reply(method, reply)

    async def watch(self, request: _api.Message, take: Callable[[_api.Message], None]) -> NoReturn:
        """Passes each message of a Watch to `take`, until the stream fails."""
        connection = await self._connection()
        stub: Any = connection.channel.unary_stream("/fleetfit.v1.PlacementService/Watch")
        stream = stub(request.SerializeToString(), metadata=connection.metadata)
        loop, parse = asyncio.get_running_loop(), _api.message("WatchResponse").FromString
        inbox: asyncio.Queue[bytes | None] = asyncio.Queue()

        def read() -> None:
            with contextlib.suppress(RuntimeError):  # the client has closed
                with contextlib.suppress(grpc.RpcError):
                    for reply in stream:
                        loop.call_soon_threadsafe(inbox.put_nowait, reply)
                loop.call_soon_threadsafe(inbox.put_nowait, None)

        threading.Thread(target=read, name="fleetfit-watch", daemon=True).start()
        try:
            while (reply := await inbox.get()) is not None:
                take(parse(reply))
        finally:
            stream.cancel()
        self._fail(connection, stream)

    async def upload(self, method: str, requests: Iterator[_api.Message]) -> _api.Message:
        """One try of a call that sends a stream. gRPC reads `requests` on a thread of its own."""
        connection = await self._connection()
        stub: Any = connection.channel.stream_unary(f"/fleetfit.v1.{method}")
        call = stub.future((it.SerializeToString() for it in requests), None, connection.metadata)
        try:
            return _reply(method, await _outcome(call))
        except grpc.RpcError as failure:
            self._fail(connection, failure)

    async def download(self, method: str, request: _api.Message) -> AsyncGenerator[_api.Message]:
        """Makes one try of a call that answers with a stream, reading each message on demand."""
        connection = await self._connection()
        stub: Any = connection.channel.unary_stream(f"/fleetfit.v1.{method}")
        stream = stub(request.SerializeToString(), metadata=connection.metadata)
        try:
            while (reply := await in_new_thread(next, stream, None)) is not None:
                connection.has_served = True
                yield _reply(method, reply)
        except grpc.RpcError as failure:
            self._fail(connection, failure)
        finally:
            stream.cancel()

    def close(self) -> None:
        if self._current is not None:
            self._current.channel.close()
            self._current = None

    def _fail(self, connection: _Connection, failure: grpc.RpcError) -> NoReturn:
        error = _errors.of_call(failure)
        # A new connection may reach another replica, or carry a new token.
        if isinstance(error, Unavailable | Denied) and self._current is connection:
            self.close()
        if isinstance(error, Denied) and connection.has_served:
            raise Unavailable(f"{error}; connecting again") from None
        raise (InDoubt(str(error)) if isinstance(error, Unavailable) else error) from None

    async def _connection(self) -> _Connection:
        async with self._connecting:
            if self._current is None:
                self._current = await self._connect()
            return self._current

    async def _connect(self) -> _Connection:
        """Connects to all endpoints at once, and keeps the first that is found serving."""
        metadata, causes, chosen = self._options.metadata(), [], None
        channels = [(url, self._options.channel(url)) for url in self._options.endpoints]
        tries = [asyncio.create_task(self._reach(*channel)) for channel in channels]
        try:
            for attempt in asyncio.as_completed(tries):
                if not isinstance(outcome := await attempt, str):
                    chosen = outcome
                    return _Connection(chosen, metadata)
                causes.append(outcome)
        finally:
            for task, (_, channel) in zip(tries, channels, strict=True):
                task.cancel()
                if channel is not chosen:
                    channel.close()
        raise Unavailable(
            f"cannot reach a daemon at {', nor at '.join(causes)}; start one with "
            "`fleetfit serve`, or check the endpoint and the TLS settings"
        )

    async def _reach(self, endpoint: str, channel: grpc.Channel) -> grpc.Channel | str:
        """Returns the channel once its daemon is serving, or else text that says what is wrong."""
        check: Any = channel.unary_unary("/grpc.health.v1.Health/Check")
        deadline = time.monotonic() + _CONNECT_TIMEOUT
        # Keep asking a standby replica, since it may take over from a leader that hangs.
        while (left := deadline - time.monotonic()) > 0:
            try:
                health = await _outcome(check.future(b"", left))
            except grpc.RpcError as failure:
                return f"{endpoint} ({failure.details()})"
            if health == _SERVING or len(self._options.endpoints) == 1:
                return channel
            await asyncio.sleep(0.05)
        return f"{endpoint} (it is not serving)"


def _reply(method: str, data: bytes) -> _api.Message:
    return _api.message(f"{method.split('/')[1]}Response").FromString(data)


async def in_new_thread(work: Callable[..., T], *arguments: object) -> T:
    """Runs work that may block for hours on a new daemon thread.

    A thread pool will not do: its threads are few, and would keep the program from exiting.
    """
    future: Future[T] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work(*arguments))
            except Exception as error:  # noqa: BLE001 - the caller gets it
                future.set_exception(error)

    threading.Thread(target=run, name="fleetfit-task", daemon=True).start()
    return await asyncio.wrap_future(future)


async def _outcome(call: Any) -> bytes:
    loop, done = asyncio.get_running_loop(), asyncio.Event()

    def wake(_: object) -> None:
        with contextlib.suppress(RuntimeError):  # the client has closed
            loop.call_soon_threadsafe(done.set)

    call.add_done_callback(wake)
    try:
        await done.wait()
    finally:
        call.cancel()
    return bytes(call.result())
