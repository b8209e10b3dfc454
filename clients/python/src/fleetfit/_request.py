"""The keyword arguments that describe a job, and their conversion to a PlaceRequest."""

import inspect
import re
import secrets
import traceback
import warnings
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, TypedDict

from . import _api
from ._errors import Invalid
from ._gather import MAX_ITEM_BYTES

Amount = int | float | str
Span = float | timedelta

_LONGEST = timedelta(days=3650).total_seconds()
_BYTES = re.compile("mem|disk|storage|ram$", re.IGNORECASE)


class Needs(TypedDict, total=False):
    """The keyword arguments of `Client.job`: what a job needs, and how it is to be placed.

    An `Amount` is a number, or text such as "500m", "4Gi" or "4GB". A `Span` is a number of
    seconds, or a `timedelta`.
    """

    cpu: Amount  # how many CPUs the job needs, such as 2 or "500m"
    memory: Amount  # how much memory the job needs, such as "4Gi"; a plain number is bytes
    gpu: Amount  # how many GPUs the job needs, such as 1 or 0.25
    resources: Mapping[str, Amount]  # any other resources that the job needs, by name
    pool: str  # the pool to use; by default the only pool, or the one named "default"
    # in place of `pool`: several pools, of which the first that can takes the job
    pools: Sequence[str]
    # ports to reserve, such as `["game/udp"]`; `job.ports["game"]` then has the number
    ports: Sequence[str]
    # raise `Limit` unless a ready VM has room; the pool then opens room for your next try
    ready_only: bool
    lease: Span | None  # if this process dies, the daemon releases the job after this long
    expected_duration: Span | None  # how long the job is likely to run; only a hint
    labels: Mapping[str, str]  # labels for the job, by which `Client.jobs` can find it
    selector: Mapping[str, str]  # labels that the VM's type must have
    group: str  # the name of a group whose jobs are spread over VMs
    max_per_vm: int  # the most jobs of `group` that may share one VM; 1 by default
    queue: bool  # if the pool is at its limits, wait in its queue instead of raising `Limit`
    priority: int  # a job with a higher number leaves the queue sooner; implies `queue`
    adopt: bool  # take over the live job with this id and these needs, if there is one
    timeout: Span | None  # give up, and release the job, if it is not running after this long


def seconds(name: str, span: Span) -> float:
    count = span.total_seconds() if isinstance(span, timedelta) else span
    if not isinstance(count, int | float) or not 0 <= count <= _LONGEST:
        raise Invalid(f"{name} is {span!r}; give seconds or a timedelta, of at most ten years")
    return count


def names(given: Sequence[str]) -> list[str]:
    """Returns a list of names. A string such as "eu,us" is split at commas, as by the commands."""
    return [it.strip() for it in given.split(",")] if isinstance(given, str) else list(given)


def _level_of_caller() -> int:
    packages = (
        frame.f_globals.get("__package__")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    return next((level for level, it in enumerate(packages) if it != __package__), 1)


def place_request(job_id: str, needs: Needs, own_labels: Mapping[str, str]) -> _api.Message:
    if unknown := needs.keys() - Needs.__annotations__.keys():
        raise TypeError(f"{min(unknown)!r} is not an argument; give other resources in resources=")
    if "max_per_vm" in needs and "group" not in needs:
        raise Invalid("max_per_vm limits a group; give group too")
    given: dict[str, Any] = dict(needs)
    for name, least in (("priority", -(2**31)), ("max_per_vm", 1)):
        if not isinstance(count := given.get(name, 1), int) or not least <= count < 2**31:
            raise Invalid(f"{name} is {count!r}; give a whole number from {least} to {2**31 - 1}")
    resources = {name: str(amount) for name, amount in needs.get("resources", {}).items()}
    resources.update((name, str(given[name])) for name in ("cpu", "memory", "gpu") if name in given)
    for name, amount in resources.items():
        if _BYTES.search(name) and (slip := re.fullmatch(r"\s*([\d.]+)\s*m\s*", amount)):
            advice = f"m means thousandths; for mebibytes, write {slip[1]}Mi"
            warnings.warn(f"{name!r} is {slip[1]}m, and {advice}", stacklevel=_level_of_caller())
    request = _api.message("PlaceRequest")(
        job_id=job_id,
        request_id=secrets.token_hex(8),
        resources=resources,
        pool=needs.get("pool"),
        pools=names(needs.get("pools", [])),
        ports=names(needs.get("ports", [])),
        ready_only=bool(needs.get("ready_only")),
        labels={**needs.get("labels", {}), **own_labels},
        selector=dict(needs.get("selector", {})),
        queue=needs.get("queue", "priority" in needs),
        priority=needs.get("priority"),
        adopt=bool(needs.get("adopt")),
    )
    for name in ("lease", "expected_duration"):
        if given.get(name) is not None:
            getattr(request, name).FromTimedelta(timedelta(seconds=seconds(name, given[name])))
    if "group" in needs:
        request.group.name, request.group.max_per_vm = needs["group"], needs.get("max_per_vm", 1)
    if request.ByteSize() > MAX_ITEM_BYTES:
        raise Invalid("the job's id, resources and labels are over 1 MiB")
    return request


def adoption_of(job: _api.Message, own_labels: Mapping[str, str]) -> _api.Message:
    """Returns a partial PlaceRequest for a listed job, with just enough to hold that job."""
    request = _api.message("PlaceRequest")(
        job_id=job.job_id, request_id=secrets.token_hex(8), labels=own_labels, adopt=True
    )
    request.lease.CopyFrom(job.lease)
    return request
