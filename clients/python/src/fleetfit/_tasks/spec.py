"""The keyword arguments that describe a task, and their conversion to a TaskSpec."""

import os
import secrets
import signal
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypedDict, cast

from .. import _api
from .._errors import Invalid
from .._options import File
from .._request import Amount, Needs, Span, place_request, seconds

Command = Sequence[File] | Sequence[Sequence[File]]

_OF_THE_JOB = (
    "resources",
    "pool",
    "ports",
    "labels",
    "selector",
    "group",
    "expected_duration",
    "priority",
)
_NEEDS = {"cpu", "memory", "gpu", "max_per_vm", *_OF_THE_JOB}
# The signal numbers of Linux, which the VMs run. Those of this machine may differ, as on macOS.
_SIGNALS = {"HUP": 1, "INT": 2, "QUIT": 3, "USR1": 10, "USR2": 12, "ALRM": 14, "TERM": 15}


class TaskOptions(TypedDict, total=False):
    """The keyword arguments of `Client.submit`.

    An `Amount` is a number, or text such as "500m", "4Gi" or "4GB". A `Span` is a number of
    seconds, or a `timedelta`. A `File` is a path, as a string or a `Path`.
    """

    cpu: Amount  # how many CPUs the task needs, such as 2 or "500m"
    memory: Amount  # how much memory the task needs, such as "4Gi"; a plain number is bytes
    gpu: Amount  # how many GPUs the task needs, such as 1 or 0.25
    resources: Mapping[str, Amount]  # any other resources that the task needs, by name
    pool: str  # the pool to use; by default the only pool, or the one named "default"
    # ports to reserve; for "web/tcp", the command finds the number in `FLEETFIT_PORT_WEB`
    ports: Sequence[str]
    expected_duration: Span | None  # how long the task is likely to run; only a hint
    labels: Mapping[str, str]  # labels for the task, by which `Client.tasks` can find it
    selector: Mapping[str, str]  # labels that the VM's type must have
    group: str  # the name of a group whose tasks are spread over VMs
    max_per_vm: int  # the most tasks of `group` that may share one VM; 1 by default
    priority: int  # a task with a higher number leaves the pool's queue sooner
    queue: bool  # True by default; False fails the task if the pool is at its limits
    name: str  # the task's id; submitting the same request again under this name adds nothing
    request_id: str  # makes a request with no `name` safe to repeat: a repeat adds nothing
    # make one task for each index, such as `range(100)` or "1,5,10-90:10"; each task finds its
    # index in `FLEETFIT_INDEX`
    array: str | Iterable[int]
    max_parallel: int  # the most tasks of the array that may run at once
    env: Mapping[str, str]  # environment variables for the command
    # environment variables that the daemon stores encrypted, and never shows
    secrets: Mapping[str, str]
    image: str  # a container image to run the command in
    copy: File | Sequence[File]  # files and folders to put in the task's working directory
    # patterns to leave out of copied folders, such as `.git` or `*.log`
    exclude: str | Sequence[str]
    fetch: File | Sequence[File]  # paths in the working directory to keep as the task's outputs
    timeout: Span | None  # stop an attempt once it has run this long
    retries: int  # how often to try again if the VM is lost, taken back or at fault; 2 by default
    retry_failed: int  # how often to try again if the command itself fails; 0 by default
    # give the task all that it asks for, even in a pool that sizes tasks by measurement
    exact_size: bool
    on_drain: str | signal.Signals  # a signal to send the command if its VM drains, such as "USR1"


def listed(given: File | Sequence[File]) -> list[str]:
    """Returns paths or patterns as a list of strings. A single one becomes a list of one."""
    return [os.fspath(it) for it in ([given] if isinstance(given, str | os.PathLike) else given)]


def task_spec(command: Command, options: TaskOptions) -> _api.Message:
    if unknown := options.keys() - TaskOptions.__annotations__.keys():
        raise TypeError(f"{min(unknown)!r} is not an argument; give other resources in resources=")
    if isinstance(command, str):
        raise Invalid("give the command as a list of words; for a shell, write ['sh', '-c', ...]")
    given: dict[str, Any] = dict(options)
    job = place_request("task", cast(Needs, {it: given[it] for it in given.keys() & _NEEDS}), {})
    is_one_step = all(isinstance(word, str | os.PathLike) for word in command)
    steps = cast(Sequence[Sequence[File]], [command] if is_one_step else command)
    each = {"env": dict(options.get("env", {})), "image": options.get("image")}
    array = options.get("array", "")
    try:
        spec = _api.message("TaskSpec")(
            **{field.name: value for field, value in job.ListFields() if field.name in _OF_THE_JOB},
            **{it: given.get(it) for it in ("name", "max_parallel", "retries", "retry_failed")},
            request_id=options.get(
                "request_id", "" if options.get("name") else secrets.token_hex(8)
            ),
            steps=[{"command": listed(step), **each} for step in steps],
            exact_size=options.get("exact_size", False),
            no_queue=not options.get("queue", True),
            array=array if isinstance(array, str) else ",".join(map(str, array)) or " ",
            secrets=dict(options.get("secrets", {})),
            fetch=listed(options.get("fetch", [])),
            on_drain_signal=_signal(options["on_drain"]) if "on_drain" in options else 0,
        )
    except (TypeError, ValueError) as cause:
        # protobuf's own message may repeat the value, which may be a secret.
        kinds = "words and variables must be UTF-8 text, and counts whole numbers from 0"
        raise Invalid(
            f"an argument is of the wrong kind ({type(cause).__name__}): {kinds}"
        ) from None
    if (timeout := options.get("timeout")) is not None:
        spec.timeout.FromTimedelta(timedelta(seconds=seconds("timeout", timeout)))
    return spec


def _signal(given: str | signal.Signals) -> int:
    name = (given.name if isinstance(given, signal.Signals) else str(given)).upper()
    if name.removeprefix("SIG") not in _SIGNALS:
        raise Invalid(f"on_drain is {given!r}; use one of {', '.join(_SIGNALS)}")
    return _SIGNALS[name.removeprefix("SIG")]
