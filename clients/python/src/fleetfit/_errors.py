"""What went wrong, by what the caller can do about it."""

import grpc

from . import _api


class Error(Exception):
    """`reason` is the daemon's word for it, such as VM_LIMIT, and otherwise empty."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class Invalid(Error):
    """The request or an option is wrong, and would be wrong again."""


class NotFound(Error):
    """There is no such pool, task or server."""


class Conflict(Error):
    """The id is in use, the pool is shut down, or the task is in no state for that."""


class Limit(Error):
    """The pool is at a limit, or no room or server is ready. There may be some later."""


class Unavailable(Error):
    """No daemon answered in time."""


class TimedOut(Error):
    """The job was not running in time, and is released. Or a wait for a task was given up."""


class Denied(Error):
    """The credentials were refused."""


class Failed(Error):
    """No VM could be started for the job. Or some of a task's outputs could not be fetched."""


class Lost(Error):
    """The job has ended unasked: its VM went away, its lease expired, or someone released it.

    The reason JOB_ADOPTED says that it runs on, held by another program. JOB_MISPLACED says that
    the daemon has forgotten where it runs, so its VM may be stopped.
    """


_KINDS: dict[int, type[Error]] = {
    code.value[0]: kind
    for kind, codes in [
        (Invalid, [grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.OUT_OF_RANGE]),
        (NotFound, [grpc.StatusCode.NOT_FOUND]),
        (Conflict, [grpc.StatusCode.ALREADY_EXISTS, grpc.StatusCode.FAILED_PRECONDITION]),
        (Limit, [grpc.StatusCode.RESOURCE_EXHAUSTED]),
        (Unavailable, [grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED]),
        (Denied, [grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED]),
    ]
    for code in codes
}


def of_operation(error: _api.Message) -> Error:
    return _KINDS.get(error.code, Error)(error.message, error.reason)


def of_call(failure: grpc.RpcError) -> Error:
    """A connection that breaks during a call can do so under any of the other codes."""
    kind = _KINDS.get(failure.code().value[0], Unavailable)
    return kind(
        failure.details() or "the call failed", failure.code().name if kind is Denied else ""
    )


def end_of(job: _api.Message) -> Error | None:
    if not job.HasField("end_time"):
        return None
    fates = {_api.FAILED: (Failed, "could not start"), _api.RELEASED: (Lost, "was released")}
    kind, fate = fates.get(job.state, (Lost, "was lost"))
    return kind(f"job {job.job_id!r} {fate}: {job.reason or 'another caller ended it'}")
