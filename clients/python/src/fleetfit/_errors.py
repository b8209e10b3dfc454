"""The library's exceptions, divided by what the caller can do about them."""

from typing import Any

import grpc
from google.protobuf import any_pb2, empty_pb2, unknown_fields, wrappers_pb2

from . import _api


class Error(Exception):
    """The base class of every error that this library raises.

    `str(error)` is a message for people. `reason` is for programs.
    """

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason  # the daemon's code for the cause, such as `VM_LIMIT`, or empty


class Invalid(Error):
    """The request or an option is wrong, so trying again would not help."""


class NotFound(Error):
    """There is no such pool, task or kind of game server."""


class Conflict(Error):
    """The request conflicts with the fleet's state.

    For example, the id is in use, the pool is shut down, or the task has not ended yet.
    """


class Limit(Error):
    """The pool or the team is at a limit, or no room or server is ready. A later try may work."""


class Unavailable(Error):
    """No daemon answered within the client's `patience`."""


class TimedOut(Error):
    """A `timeout` passed.

    From `Client.job`, this means that the job was not running in time, and is released. From
    `Task.wait`, only the wait has ended, and the task goes on.
    """


class Denied(Error):
    """The daemon refused the credentials, or they do not allow this call."""


class Failed(Error):
    """No VM could be started for the job, or some of a task's outputs could not be fetched."""


class Lost(Error):
    """The job or session has ended, or is no longer yours, although you did not release it.

    Usually its VM went away, its lease expired, or someone else released it. Two values of `reason`
    mean something else:

    - `JOB_ADOPTED`: the job runs on, but another program has taken it over.
    - `JOB_MISPLACED`: the daemon has the job on another VM than the one it runs on, as after a
      restore from a backup. The real VM may therefore be stopped.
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
    """Converts a failed gRPC call to an `Error`.

    An unlisted code becomes `Unavailable`, since a connection that breaks can give any of those.
    """
    kind = _KINDS.get(failure.code().value[0], Unavailable)
    reason = failure.code().name if kind is Denied else _reason_of(failure)
    return kind(failure.details() or "the call failed", reason)


def _reason_of(failure: grpc.RpcError) -> str:
    """Reads the reason from the call's google.rpc.Status, without Google's stubs for that type."""
    trailers: Any = failure.trailing_metadata()
    status = dict(trailers or ()).get("grpc-status-details-bin")
    if not isinstance(status, bytes):
        return ""
    # Field 3 of a Status holds its details. Field 1 of an ErrorInfo is its reason.
    fields: Any = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(status))
    for detail in (any_pb2.Any.FromString(it.data) for it in fields if it.field_number == 3):
        if detail.type_url.endswith("/google.rpc.ErrorInfo"):
            return wrappers_pb2.StringValue.FromString(detail.value).value
    return ""


def end_of(job: _api.Message) -> Error | None:
    if not job.HasField("end_time"):
        return None
    fates = {_api.FAILED: (Failed, "could not start"), _api.RELEASED: (Lost, "was released")}
    kind, fate = fates.get(job.state, (Lost, "was lost"))
    return kind(f"job {job.job_id!r} {fate}: {job.reason or 'another caller ended it'}")
