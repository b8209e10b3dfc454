"""A live job as a listing shows it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from . import _api


@dataclass(frozen=True, kw_only=True)
class JobInfo:
    """A description of a live job, as `Client.jobs` lists it, whichever program holds the job.

    Unlike a `Job`, this is not a handle: it renews and releases nothing.
    """

    id: str  # the job's id
    pool: str  # the name of the job's pool
    is_running: bool  # False while the job waits for a VM
    vm_id: str  # the id of the job's VM; empty while the job is queued
    address: str  # the address of that VM; empty until the job runs
    resources: Mapping[str, str]  # what the job asked for, such as `{"cpu": "2"}`
    labels: Mapping[str, str]  # the job's labels, without those that fleetfit adds
    reason: str  # why the job waits, if a limit holds it up
    ports: Mapping[str, int] = field(default_factory=dict)  # the job's port numbers, by name

    @classmethod
    def _of(cls, job: _api.Message) -> Self:
        return cls(
            id=job.job_id,
            pool=job.pool,
            is_running=job.state == _api.RUNNING,
            vm_id=job.vm_id,
            address=job.vm_address,
            resources=dict(job.resources),
            labels=labels_of(job),
            reason=job.reason,
            ports=dict(job.ports),
        )


def labels_of(job: _api.Message) -> dict[str, str]:
    """Returns the job's labels, without those that the library and the daemon add."""
    added = _api.HOLDER_LABEL, _api.ADOPTIONS_LABEL
    return {key: value for key, value in job.labels.items() if key not in added}
