"""What a task is, as its submitter says it."""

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
# A VM runs Linux, whose numbers differ from those of macOS.
_SIGNALS = {"HUP": 1, "INT": 2, "QUIT": 3, "USR1": 10, "USR2": 12, "ALRM": 14, "TERM": 15}


class TaskOptions(TypedDict, total=False):
    """The first twelve are as for a job. A span is in seconds."""

    cpu: Amount
    memory: Amount
    gpu: Amount
    resources: Mapping[str, Amount]
    pool: str
    ports: Sequence[str]  # for "web/tcp", the command finds the number in FLEETFIT_PORT_WEB
    expected_duration: Span | None
    labels: Mapping[str, str]
    selector: Mapping[str, str]
    group: str
    max_per_vm: int
    priority: int  # a higher one leaves the queue sooner
    queue: bool  # False fails a task at the pool's limits, where it would otherwise wait
    name: str  # it becomes the id; submitting the same again under this name adds nothing
    request_id: str  # marks repeats in the same way
    array: str | Iterable[int]  # a task for each index, such as range(100) or "1,5,10-90:10"
    max_parallel: int  # of the array
    env: Mapping[str, str]
    secrets: Mapping[str, str]  # variables that the daemon stores sealed, and never shows
    image: str  # a container image to run it in
    copy: File | Sequence[File]  # files and folders to put in its directory
    exclude: str | Sequence[str]  # what to leave out of those folders, such as ".git" or "*.log"
    fetch: File | Sequence[File]  # files and folders of its directory to keep as its outputs
    timeout: Span | None  # stop an attempt once it has run this long
    retries: int  # after a VM was lost, taken back or at fault; 2 unless it is given
    retry_failed: int  # after the command itself failed
    exact_size: bool  # get all that is asked for, even in a pool that sizes tasks by measurement
    on_drain: str | signal.Signals  # a signal for the command if its VM drains, such as "USR1"


def listed(given: File | Sequence[File]) -> list[str]:
    """One path or pattern stands for a list of one."""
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
