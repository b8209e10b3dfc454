"""A client for the fleetfit daemon: it places jobs, submits tasks and claims game servers.

Start with `Client`, or with `AsyncClient` for asyncio. A client makes request ids, retries calls,
fails over between replicas, renews leases and watches its jobs. It does so on threads of its own,
so a blocked caller or event loop loses no lease.
"""

import pkgutil

from ._asyncio import AsyncClient, AsyncJob, AsyncRequest, AsyncSession
from ._blocking import Client, Job, Session
from ._entry import Drain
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
from ._listed import JobInfo
from ._moving import AsyncMove, Move
from ._tasks.handles import AsyncTask, Task
from ._tasks.info import AttemptInfo, Log, Outcome, TaskInfo

__all__ = [
    "AsyncClient",
    "AsyncJob",
    "AsyncMove",
    "AsyncRequest",
    "AsyncSession",
    "AsyncTask",
    "AttemptInfo",
    "Client",
    "Conflict",
    "Denied",
    "Drain",
    "Error",
    "Failed",
    "Invalid",
    "Job",
    "JobInfo",
    "Limit",
    "Log",
    "Lost",
    "Move",
    "NotFound",
    "Outcome",
    "Session",
    "Task",
    "TaskInfo",
    "TimedOut",
    "Unavailable",
]

# Stubs that a program generates from the .proto file land in a folder `fleetfit/v1` of its own.
__path__ = pkgutil.extend_path(__path__, __name__)
