"""Holds jobs on a fleetfit daemon.

A client makes request ids, retries, moves between replicas, renews leases and watches its jobs. It
does so on a thread of its own, so a blocked caller or event loop loses no lease.
"""

from ._asyncio import AsyncClient, AsyncJob, AsyncRequest
from ._blocking import Client, Job
from ._errors import (
    Conflict,
    Denied,
    Error,
    Failed,
    Invalid,
    Limit,
    Lost,
    NotFound,
    TimedOut,
    Unavailable,
)
from ._moving import AsyncMove, Move
from ._tracker import Drain

__all__ = [
    "AsyncClient",
    "AsyncJob",
    "AsyncMove",
    "AsyncRequest",
    "Client",
    "Conflict",
    "Denied",
    "Drain",
    "Error",
    "Failed",
    "Invalid",
    "Job",
    "Limit",
    "Lost",
    "Move",
    "NotFound",
    "TimedOut",
    "Unavailable",
]
