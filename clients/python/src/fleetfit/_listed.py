"""A live job as a listing shows it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from . import _api


@dataclass(frozen=True, kw_only=True)
class JobInfo:
    """A live job, whoever holds it. This is only a description: it renews and releases nothing."""

    id: str
    pool: str
    is_running: bool  # otherwise it waits for a VM
    vm_id: str  # empty while it is queued
    address: str  # empty until it runs
    resources: Mapping[str, str]
    labels: Mapping[str, str]
    reason: str  # why it waits, if a limit holds it up
    ports: Mapping[str, int] = field(default_factory=dict)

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
    """Without the labels that the library and the daemon add."""
    added = _api.HOLDER_LABEL, _api.ADOPTIONS_LABEL
    return {key: value for key, value in job.labels.items() if key not in added}
