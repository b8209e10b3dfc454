"""Claims ready game servers. A session is a task of the daemon's, and outlives its handle."""

import asyncio
import contextlib
import json
import secrets
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import TypedDict

from . import _api
from ._errors import Error, Invalid, Lost, Unavailable, of_operation
from ._request import Span, names, seconds
from ._tasks.calls import CALL_TIMEOUT, TaskCalls

_FOR_EVER = timedelta(days=365)


class ClaimOptions(TypedDict, total=False):
    """The keyword arguments of `Client.claim`. A `Span` is a number of seconds, or a
    `timedelta`.
    """

    pools: Sequence[str]  # the pools to try, in order; by default, those in the server's settings
    # data for the server, of at most 64 KiB; bytes and text are sent as they are, and anything else
    # as JSON
    payload: object
    request_id: str  # any program that repeats the claim with this id gets the same session
    # if no server is ready, wait this long for one, or with True for as long as it takes
    wait: Span | bool
    max_session: Span | None  # the daemon stops the session this long after the claim
    lease: Span | None  # the daemon stops the session if it goes this long without `renew`


def claim_request(server: str, options: ClaimOptions) -> _api.Message:
    if unknown := options.keys() - ClaimOptions.__annotations__.keys():
        raise TypeError(f"{min(unknown)!r} is not an argument of claim")
    try:
        request = _api.message("ClaimRequest")(
            server=server,
            pools=names(options.get("pools", [])),
            payload=_encode(options.get("payload")),
            request_id=options.get("request_id"),
        )
    except (TypeError, ValueError) as cause:
        raise Invalid(
            f"the server, pools and request_id must be text, and the payload bytes, text or JSON: {cause}"
        ) from None
    if request.ByteSize() > _api.MAX_REQUEST_BYTES:
        raise Invalid("the payload is over the limit of 64 KiB")
    wait = _FOR_EVER if options.get("wait") is True else options.get("wait")
    for name, span in (
        ("wait", wait),
        ("max_session", options.get("max_session")),
        ("lease", options.get("lease")),
    ):
        if span is not None:
            getattr(request, name).FromTimedelta(timedelta(seconds=seconds(name, span)))
    return request


def _encode(payload: object) -> bytes:
    """Encodes a payload. JSON keys are sorted, so that a repeated claim has the same bytes."""
    if payload is None:
        return b""
    if isinstance(payload, bytes | bytearray):
        return bytes(payload)
    return (
        payload
        if isinstance(payload, str)
        else json.dumps(payload, sort_keys=True, allow_nan=False)
    ).encode()


class ClaimCalls:
    """The calls about game servers. They run on the client's loop, and retry through an outage."""

    def __init__(self, calls: TaskCalls) -> None:
        self._calls = calls
        # Request ids that this client made up, and whose claims have had no answer. Nobody else
        # could find such a claim's session, so an abandoned claim must be cancelled.
        self._unanswered: set[str] = set()
        self._cancellations: set[asyncio.Task[None]] = set()

    async def claim(self, request: _api.Message) -> _api.Message:
        if not request.request_id:
            request.request_id = secrets.token_hex(8)
            self._unanswered.add(request.request_id)
        end = time.monotonic() + request.wait.ToTimedelta().total_seconds()

        async def once() -> _api.Message:
            left = max(0, end - time.monotonic())
            request.wait.FromTimedelta(timedelta(seconds=left))
            return await self._calls.line.call("ServerService/Claim", request, left + CALL_TIMEOUT)

        try:
            reply = await self._calls.patiently(once)
        except (Unavailable, asyncio.CancelledError):
            if request.request_id in self._unanswered:
                cancellation = asyncio.create_task(self._cancel(request.request_id))
                self._cancellations.add(cancellation)
                cancellation.add_done_callback(self._cancellations.discard)
            raise
        except Error:
            self._unanswered.discard(request.request_id)
            raise
        self._unanswered.discard(request.request_id)
        return reply

    async def renew(self, task_id: str) -> None:
        [renewal] = (await self._calls.call("PlacementService/Renew", job_ids=[task_id])).renewals
        if renewal.HasField("error"):
            error = of_operation(renewal.error)
            raise error if error.reason == "NO_LEASE" else Lost(str(error), error.reason)

    async def close(self, linger: float) -> None:
        """Cancels the claims that are still unanswered, waiting up to `linger` seconds."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(linger):
                await asyncio.gather(*map(self._cancel, list(self._unanswered)))

    async def _cancel(self, request_id: str) -> None:
        with contextlib.suppress(Error):
            await self._calls.call("ServerService/CancelClaim", request_id=request_id)
        self._unanswered.discard(request_id)


class BaseSession:
    """What `Session` and `AsyncSession` share: the claimed server's place."""

    def __init__(self, reply: _api.Message) -> None:
        self.task_id: str = reply.task_id  # the id of the task that runs the server
        self.address: str = reply.address  # the host for players to connect to
        self.ports: Mapping[str, int] = dict(reply.ports)  # the server's port numbers, by name
        self.pool: str = reply.pool  # the pool that the server is in
        self.vm_id: str = reply.vm_id  # the id of the server's VM
        # when the session reaches its `max_session`, if it has one
        self.deadline: datetime | None = (
            reply.deadline.ToDatetime(UTC) if reply.HasField("deadline") else None
        )
        # whether an earlier claim with the same `request_id` got this session
        self.is_repeat: bool = reply.repeat

    def __repr__(self) -> str:
        return f"<session {self.task_id!r} at {self.address} {dict(self.ports)}>"
