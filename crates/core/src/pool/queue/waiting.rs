//! The waiting jobs that are not queued: those whose VMs are still booting, and those that are stranded.

use std::collections::{BTreeMap, BTreeSet};

use super::demands::Demands;
use crate::inconsistent::{Checked, ensure};
use crate::pool::jobs::LiveJobs;
use crate::pool::vms::{Set, Vms};
use crate::{Job, JobState, Name, Resources, Timestamp, VmId};

#[derive(Debug, Default)]
pub(crate) struct Waiting {
    /// The serials of the waiting jobs whose VMs are not open.
    stranded: BTreeSet<u64>,
    /// All of the waiting jobs, by serial. `None` if VMs start at once, since no job then gains by going to another VM.
    index: Option<Demands<u64>>,
    /// The VMs that may have room for a waiting job, by when to look at them.
    to_check: BTreeSet<(Timestamp, VmId)>,
    /// Each of these VMs stays open until the given time, in case a waiting job needs its room after all.
    kept_until: BTreeMap<VmId, Timestamp>,
}

impl Waiting {
    pub(crate) fn stranded(&self) -> &BTreeSet<u64> {
        &self.stranded
    }

    /// The VM to look at next, and when.
    pub(crate) fn next_check(&self) -> Option<(Timestamp, VmId)> {
        self.to_check.first().copied()
    }

    pub(crate) fn kept_until(&self, vm: VmId) -> Timestamp {
        self.kept_until.get(&vm).copied().unwrap_or(Timestamp::MIN)
    }

    /// The oldest job that fits in `free` and that `suits` accepts.
    pub(super) fn find(&self, free: &Resources, suits: impl Fn(u64) -> bool) -> Option<u64> {
        self.index.as_ref()?.find(free, suits)
    }

    /// Marks a job as stranded or not, and returns whether that changed anything.
    pub(crate) fn set_stranded(&mut self, serial: u64, is_stranded: bool) -> bool {
        if is_stranded { self.stranded.insert(serial) } else { self.stranded.remove(&serial) }
    }

    /// Follows a change to a job's record. `old` is `None` for a new job.
    pub(crate) fn job_changed(&mut self, old: Option<&Job>, new: &Job) {
        let Some(demands) = &mut self.index else { return };
        let waits = |job: &Job| job.state == JobState::Waiting && !job.is_queued();
        match (old.is_some_and(waits), waits(new)) {
            (false, true) => demands.insert(new.serial, &new.spec),
            (true, false) => demands.remove(new.serial, &new.spec),
            _ => {}
        }
    }

    /// Tells the index the most that any VM has of each resource. `None` drops the index, because none is needed.
    pub(crate) fn allow_for(
        &mut self,
        largest: Option<&[(Name, u64)]>,
        vms: &Vms,
        jobs: &LiveJobs,
    ) {
        let Some(largest) = largest else { return self.index = None };
        let is_new = self.index.is_none();
        self.index.get_or_insert_default().allow_for(largest);
        if is_new {
            let booting = vms.in_set(Set::Starting).flat_map(|host| host.jobs());
            let serials: Vec<_> = booting.chain(&self.stranded).copied().collect();
            serials.into_iter().for_each(|serial| self.job_changed(None, &jobs.whole(serial)));
        }
    }

    /// Notes that a VM has more room, or has become ready.
    pub(crate) fn note_room(&mut self, vm: VmId) {
        if self.index.as_ref().is_some_and(|demands| !demands.is_empty()) {
            self.to_check.insert((Timestamp::MIN, vm));
        }
    }

    /// Finishes the check of the VM that [`Waiting::next_check`] names. With `again_at`, the VM is kept open until that
    /// time, and is then checked again.
    pub(crate) fn end_check(&mut self, again_at: Option<Timestamp>) {
        if let Some(((_, vm), at)) = self.to_check.pop_first().zip(again_at) {
            self.to_check.insert((at, vm));
            self.kept_until.insert(vm, at);
        }
    }

    pub(crate) fn forget(&mut self, ended: VmId) {
        self.to_check.remove(&(Timestamp::MIN, ended));
        self.kept_until.remove(&ended);
    }

    /// Checks that each stranded job is live, waits, and has no open VM.
    pub(crate) fn verify(&self, vms: &Vms, jobs: &LiveJobs) -> Checked {
        let has_vm = |job: &Job| vms.get(job.vm).is_some_and(|host| host.vm().state.is_open());
        for serial in &self.stranded {
            let is_stranded = |job: Job| job.state == JobState::Waiting && !has_vm(&job);
            ensure!(
                jobs.get(*serial).is_some_and(is_stranded),
                "job number {serial} is not stranded"
            );
        }
        Ok(())
    }
}
