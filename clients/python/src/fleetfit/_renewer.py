"""Renews a client's leases, on a thread and a connection of their own.

Nothing else that the client does or hears can then delay a renewal.
"""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable

from . import _api
from ._errors import Error
from ._line import Line
from ._options import Options

# The renewer's tick, in seconds. Each lease is renewed every 1, 2, 4... beats, so that renewals
# fall due together and share their calls.
_BEAT = 0.25
# The fewest renewals in each term of a lease, chosen so that two in a row can fail.
_RENEWALS_PER_TERM = 3
# The time limit of one Renew, in seconds. It is just over the time for which a replica holds a call
# during a failover.
_TIMEOUT = 4


class Renewer:
    def __init__(self, options: Options, on_refusal: Callable[[str, float], object]) -> None:
        """`on_refusal` gets the id of a job whose renewal was refused, and when that was sent."""
        self._line, self._on_refusal = Line(options), on_refusal
        self._has_replicas = len(options.endpoints) > 1
        self._lock = threading.Lock()
        self._by_period: dict[int, set[str]] = {}  # job ids, by the beats between their renewals
        self._thread: threading.Thread | None = None
        self._is_closed = False

    def add(self, job_id: str, lease: float) -> None:
        with self._lock:
            self._by_period.setdefault(_period(lease), set()).add(job_id)
            if self._thread is None:
                self._thread = threading.Thread(
                    target=lambda: asyncio.run(self._run()), name="fleetfit-renewer", daemon=True
                )
                self._thread.start()

    def remove(self, job_id: str, lease: float) -> None:
        with self._lock:
            ids = self._by_period[_period(lease)]
            ids.discard(job_id)
            if not ids:
                del self._by_period[_period(lease)]

    def close(self) -> None:
        self._is_closed = True

    async def _run(self) -> None:
        last, failed = int(time.monotonic() / _BEAT), set[str]()
        while not self._is_closed:
            if not failed:
                await asyncio.sleep((last + 1) * _BEAT - time.monotonic())
            beat = int(time.monotonic() / _BEAT)
            with self._lock:
                due = [
                    job_id
                    for period, ids in self._by_period.items()
                    for job_id in (ids if beat // period > last // period else ids & failed)
                ]
                shortest = min(self._by_period, default=1) * _BEAT
            last = beat
            # One replica may hang while another serves, so a call gets no longer than the shortest
            # lease can spare.
            timeout = min(shortest, _TIMEOUT) if self._has_replicas else _TIMEOUT
            parts = [due[at : at + _api.MAX_BATCH] for at in range(0, len(due), _api.MAX_BATCH)]
            missed = await asyncio.gather(*(self._renew(ids, timeout) for ids in parts))
            if failed := {job_id for ids in missed for job_id in ids}:
                await asyncio.sleep(min(shortest / 8, 0.5))
        self._line.close()

    async def _renew(self, job_ids: list[str], timeout: float) -> list[str]:
        """Renews the leases, and returns the ids to try again.

        Even a call that is refused outright is tried again, since its token may be replaced.
        """
        request, sent = _api.message("RenewRequest")(job_ids=job_ids), time.monotonic()
        try:
            reply = await self._line.call("PlacementService/Renew", request, timeout)
        except Error as error:
            logging.getLogger("fleetfit").debug("a renewal failed: %s", error)
            return job_ids
        for renewal in reply.renewals:
            if renewal.HasField("error"):
                self._on_refusal(renewal.job_id, sent)
        return []


def _period(lease: float) -> int:
    return 1 << max(0, math.floor(math.log2(lease / _RENEWALS_PER_TERM / _BEAT)))
