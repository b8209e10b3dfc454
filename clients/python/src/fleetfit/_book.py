"""Indexes a client's jobs by id and by VM, so that an event touches only the jobs it concerns."""

from datetime import UTC

from . import _api
from ._entry import Drain, Entry


class Book:
    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}  # by job id
        self.by_vm: dict[str, set[Entry]] = {}  # the jobs that are on each VM, or moving to it
        self._drains: dict[str, Drain] = {}  # by VM id, for the VMs in `by_vm` that drain

    def remove(self, entry: Entry) -> None:
        del self.entries[entry.request.job_id]
        self._file(entry, entry.vm_ids(), set())

    def learn(self, job: _api.Message) -> None:
        """Applies a job's record from the daemon, if the job is one that this client holds."""
        entry = self.entries.get(job.job_id)
        if entry and entry.request.request_id == job.request_id:
            before = entry.vm_ids()
            entry.learn(job)
            self._file(entry, before, entry.vm_ids())

    def arrive(self, entry: Entry, job: _api.Message) -> None:
        before = entry.vm_ids()
        entry.arrive(job)
        self._file(entry, before, entry.vm_ids())

    def learn_of_vm(self, vm: _api.Message) -> None:
        if vm.state == _api.DRAINING and vm.vm_id in self.by_vm:
            deadline = vm.deadline.ToDatetime(UTC) if vm.HasField("deadline") else None
            self._drains[vm.vm_id] = Drain(vm.reason, deadline)
            for entry in self.by_vm[vm.vm_id]:
                self._tell_of_drain(entry)

    def _file(self, entry: Entry, before: set[str], after: set[str]) -> None:
        for vm_id in after - before:
            self.by_vm.setdefault(vm_id, set()).add(entry)
        for vm_id in before - after:
            self.by_vm[vm_id].discard(entry)
            if not self.by_vm[vm_id]:
                del self.by_vm[vm_id]
                self._drains.pop(vm_id, None)
        if after:
            self._tell_of_drain(entry)

    def _tell_of_drain(self, entry: Entry) -> None:
        if entry.job is not None:
            entry.set_drain(self._drains.get(entry.job.vm_id))
