//! What the reconciler reports about VMs that start and end.
//!
//! A report can be late: the VM may have closed or ended since. Each command therefore checks the
//! VM's state, and does nothing if the report no longer applies.

use std::sync::Arc;

use super::Fleet;
use crate::{
    Attempt, Change, Clearance, Job, JobEvent, JobState, Launch, Name, Note, Timestamp, Vm,
    VmEvent, VmId, VmState, VmView,
};

impl Fleet {
    /// Records that a launch call is about to be made, unless the VM has closed or may exist already. `zone` should be
    /// the zone of the VM's [`Clearance`].
    pub fn begin_launch(&mut self, id: VmId, zone: Name, now: Timestamp) {
        if let Some((pool, vm)) = self.find_vm(id)
            && vm.state == VmState::Starting
            && vm.launch == Launch::Pending
        {
            let number = vm.attempt.as_ref().map_or(0, |attempt| attempt.number) + 1;
            let vm = Vm {
                launch: Launch::Unknown,
                attempt: Some(Attempt { number, epoch: self.epoch, zone, at: now }),
                settings: self.pools[pool].spec().launching.settings,
                ..(*vm).clone()
            };
            self.emit_quietly(vm, now);
        }
    }

    /// Reports that the VM exists at the provider. The first provider id to be reported is kept, and any other belongs
    /// to a duplicate.
    pub fn launch_accepted(&mut self, id: VmId, provider_id: Name, now: Timestamp) {
        if let Some((pool, vm)) = self.find_vm(id)
            && vm.attempt.is_some()
            && vm.provider_id().is_none()
        {
            self.trust(pool, &vm, now);
            let mut vm =
                Vm { launch: Launch::Accepted(provider_id), accepted: Some(now), ..(*vm).clone() };
            let view = self.view(pool, now);
            if view.offerings.doubt_of(&vm, view.spec).is_none() {
                vm.clearance = Clearance::Zone(view.spec.zone_of(&vm).unwrap_or_default());
            }
            self.emit_quietly(vm, now);
            self.do_chores(pool, now);
        }
    }

    pub fn vm_ready(&mut self, id: VmId, address: Name, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id) else { return };
        if vm.state != VmState::Starting || vm.provider_id().is_none() {
            return;
        }
        let reason = if vm.draining { vm.reason.clone() } else { Name::default() };
        let ready = Vm {
            state: VmState::Ready,
            ready: Some(now),
            address: address.clone(),
            reason,
            ..(*vm).clone()
        };
        self.trust(pool, &ready, now);
        self.emit_vm(pool, VmEvent::Ready, ready, now);
        for job in self.jobs_on(pool, id) {
            let (state, address, reason) = (JobState::Running, address.clone(), Note::default());
            let job = Job { state, address, reason, ..job };
            self.emit(Change::Job(JobEvent::Running, Arc::new(job)), now);
        }
        self.do_chores(pool, now);
    }

    /// Reports that the VM is gone. It counts as stopped if it was stopping, and otherwise as lost for `reason`.
    pub fn vm_gone(&mut self, id: VmId, reason: &str, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id) else { return };
        if vm.state == VmState::Stopping {
            let stopped = Vm { state: VmState::Stopped, ..(*vm).clone() };
            self.emit_vm(pool, VmEvent::Stopped, stopped, now);
            return self.do_chores(pool, now);
        }
        let jobs = self.lose(pool, &vm, reason, now);
        self.evict(pool, jobs, reason, true, now);
    }

    /// Reports that an open VM is of no use to its jobs, but may still exist. It becomes a [`Stray`](crate::Stray), and
    /// so still counts towards limits and spending.
    pub fn vm_lost(&mut self, id: VmId, reason: &str, now: Timestamp) {
        if let Some((pool, vm)) = self.find_vm(id).filter(|(_, vm)| vm.state.is_open()) {
            let jobs = self.lose(pool, &vm, reason, now);
            self.keep_lost(&vm, reason, now);
            self.evict(pool, jobs, reason, true, now);
        }
    }

    /// Ends a VM as lost, and returns the jobs that it had.
    fn lose(&mut self, pool: usize, vm: &Vm, reason: &str, now: Timestamp) -> Vec<Job> {
        let jobs = self.jobs_on(pool, vm.id);
        let lost =
            Vm { state: VmState::Lost, closed: Some(now), reason: reason.into(), ..vm.clone() };
        self.emit_vm(pool, VmEvent::Lost, lost, now);
        self.count_early_end(pool, vm, reason, now);
        jobs
    }

    /// Closes an open VM. One that was never launched has nothing to stop, and ends here.
    pub(super) fn close(&mut self, pool: usize, id: VmId, reason: Option<&str>, now: Timestamp) {
        let vm = self.host(pool, id).vm();
        let reason = reason.map_or_else(|| vm.reason.clone(), Name::new);
        let vm = Vm { state: VmState::Stopping, closed: Some(now), reason, ..(**vm).clone() };
        self.emit_vm(pool, VmEvent::Closed, vm.clone(), now);
        if vm.launch == Launch::Pending {
            self.emit_vm(pool, VmEvent::Stopped, Vm { state: VmState::Stopped, ..vm }, now);
        }
    }

    pub(super) fn jobs_on(&self, pool: usize, id: VmId) -> Vec<Job> {
        self.view(pool, self.time).jobs_on(id).collect()
    }

    pub(super) fn emit_vm(&mut self, pool: usize, event: VmEvent, vm: Vm, now: Timestamp) {
        let view = VmView { vm: Arc::new(vm.clone()), ..self.host(pool, vm.id).view() };
        self.emit(Change::Vm(event, view), now);
    }
}
