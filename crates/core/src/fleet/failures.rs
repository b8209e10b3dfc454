//! Handles failed starts. Each failure puts its *offering* (the VM type in that zone) in doubt, and the jobs that wait
//! for a VM of that offering are placed elsewhere if possible.

use std::sync::Arc;
use std::time::Duration;

use super::Fleet;
use crate::pool::launch::failures::{self, MAX_FAILED_STARTS};
use crate::pool::launch::replan::{self, Replan};
use crate::pool::launch::zones;
use crate::{
    Cause, Clearance, Job, JobState, Launch, Marks, Name, PoolChange, Timestamp, Vm, VmEvent, VmId,
    VmState,
};

impl Fleet {
    /// Reports that a launch call failed. `outcome` is `Pending` if it is certain that no VM was made, and otherwise
    /// `Unknown`. This alone puts no offering in doubt; see [`Fleet::offering_failed`].
    pub fn launch_failed(&mut self, id: VmId, outcome: Launch, reason: &str, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id).filter(|(_, vm)| vm.launch == Launch::Unknown)
        else {
            return;
        };
        let nothing_made = outcome == Launch::Pending;
        let mut failed = Vm { launch: outcome, reason: reason.into(), ..(*vm).clone() };
        if nothing_made && zones::is_clearance_stale(&self.view(pool, now), &failed) {
            failed.clearance = Clearance::Blocked;
        }
        self.emit_vm(pool, VmEvent::LaunchFailed, failed, now);
        self.emit_pool(pool, PoolChange::Failed(reason.into()), now);
        self.pools[pool].replan_soon();
        if nothing_made && vm.state == VmState::Stopping {
            self.vm_gone(id, reason, now);
        }
    }

    /// Reports a failed launch call that puts the VM's type in doubt in its zone. With `Unanswered`, the VM may or may
    /// not exist. Every other cause promises that no VM was made.
    pub fn offering_failed(&mut self, id: VmId, cause: Cause, reason: &str, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id).filter(|(_, vm)| vm.launch == Launch::Unknown)
        else {
            return;
        };
        self.count_failure(pool, &vm, cause, reason, now);
        if cause != Cause::Unanswered {
            self.launch_failed(id, Launch::Pending, reason, now);
        }
        if cause == Cause::Refused {
            self.abandon(id, reason, now);
        }
        self.do_chores(pool, now);
    }

    /// Reports that the VM's last launch found no capacity. Other types and zones are preferred for at least
    /// `retry_after`.
    pub fn out_of_capacity(&mut self, id: VmId, retry_after: Duration, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id) else { return };
        self.doubt(pool, &vm, Cause::NoCapacity, &vm.reason, retry_after, now);
        self.do_chores(pool, now);
    }

    /// Gives up on a VM that will not become ready. Its jobs are placed again, or fail.
    pub fn start_failed(&mut self, id: VmId, reason: &str, now: Timestamp) {
        if let Some((pool, vm)) =
            self.find_vm(id).filter(|(_, vm)| vm.state == VmState::Starting && !vm.held)
        {
            if vm.reason != reason {
                self.emit_pool(pool, PoolChange::Failed(reason.into()), now);
            }
            let cause = match vm.launch {
                Launch::Pending => Cause::Refused,
                Launch::Unknown => Cause::Unanswered,
                Launch::Accepted(_) => Cause::NotReady,
            };
            self.count_failure(pool, &vm, cause, reason, now);
            self.abandon(id, reason, now);
        }
    }

    fn abandon(&mut self, id: VmId, reason: &str, now: Timestamp) {
        if let Some((pool, _)) = self.find_vm(id).filter(|(_, vm)| vm.state == VmState::Starting) {
            let jobs = self.jobs_on(pool, id);
            self.close(pool, id, Some(reason), now);
            self.evict(pool, jobs, reason, true, now);
        }
    }

    /// Counts a lost or unfit VM as a failed start, if it was still starting or had only just become ready. A
    /// replacement of the same type may well fail too.
    pub(super) fn count_early_end(&mut self, pool: usize, vm: &Vm, reason: &str, now: Timestamp) {
        let is_young =
            |ready| !vm.draining && failures::is_soon_after(&self.view(pool, now), ready);
        if vm.state == VmState::Starting || vm.ready.is_some_and(is_young) {
            self.emit_pool(pool, PoolChange::Failed(reason.into()), now);
            self.count_failure(pool, vm, Cause::Vanished, reason, now);
        }
    }

    fn count_failure(&mut self, pool: usize, vm: &Vm, cause: Cause, reason: &str, now: Timestamp) {
        self.doubt(pool, vm, cause, reason, self.pools[pool].spec().launching.retry, now);
    }

    /// Puts a VM's offering in doubt, and blocks the launch of this VM and of others that may fail likewise.
    fn doubt(
        &mut self,
        pool: usize,
        vm: &Vm,
        cause: Cause,
        reason: &str,
        retry: Duration,
        now: Timestamp,
    ) {
        if let Some(doubt) = failures::doubt_after(&self.view(pool, now), vm, cause, reason, retry)
        {
            self.emit_pool(pool, PoolChange::Doubted(Arc::new(doubt)), now);
        }
        for id in
            failures::failing_with(&self.view(pool, now), vm, cause).into_iter().chain([vm.id])
        {
            self.block(pool, id, reason, now);
        }
    }

    /// Clears the doubt about the VM's offering, if this VM's success shows that the offering works again.
    pub(super) fn trust(&mut self, pool: usize, vm: &Vm, now: Timestamp) {
        let view = self.view(pool, now);
        let Some(doubt) = view.offerings.doubt_of(vm, view.spec) else { return };
        // A VM that was launched before a shortage began does not show that the shortage is over.
        let proves =
            if doubt.needs_boot { vm.state == VmState::Ready } else { !vm.clearance.is_sound() };
        if proves {
            let change = PoolChange::Trusted(doubt.vm_type.clone(), doubt.zone.clone());
            self.emit_pool(pool, change, now);
        }
    }

    pub(super) fn block(&mut self, pool: usize, id: VmId, reason: &str, now: Timestamp) {
        let Some((_, vm)) = self.find_vm(id) else { return };
        if vm.state == VmState::Starting && vm.clearance != Clearance::Blocked {
            let reason = if vm.draining { vm.reason.clone() } else { Name::new(reason) };
            self.emit_quietly(Vm { clearance: Clearance::Blocked, reason, ..(*vm).clone() }, now);
            self.pools[pool].replan_soon();
        }
    }

    /// Tries to find a zone for a blocked VM, or else another VM for its jobs.
    pub(super) fn replan(&mut self, pool: usize, id: VmId, now: Timestamp) {
        // The VM may have closed since this step was scheduled, to free up the limits for the jobs of an earlier VM.
        let is_blocked =
            |vm: &Vm| vm.state == VmState::Starting && vm.clearance == Clearance::Blocked;
        let Some((_, vm)) = self.find_vm(id).filter(|(_, vm)| is_blocked(vm)) else { return };
        if self.fail_hopeless(pool, id, now) || self.requeue_from(pool, &vm, now) {
            return;
        }
        match replan::plan(&self.view(pool, now), id) {
            Replan::Wait => {}
            Replan::Close if vm.held => {}
            Replan::Clear(clearance) => self.emit_quietly(Vm { clearance, ..(*vm).clone() }, now),
            Replan::Close => {
                let jobs = replan::jobs_by_prospect(&self.view(pool, now), id);
                let reason = Some(vm.reason.as_str()).filter(|reason| !reason.is_empty());
                let reason = reason.unwrap_or("its VM could not be launched");
                self.close(pool, id, Some(reason), now);
                jobs.into_iter().for_each(|job| self.place_again(pool, job, reason, now));
            }
        }
    }

    /// Fails the jobs on a blocked VM that have waited too long. Returns whether that emptied the VM.
    fn fail_hopeless(&mut self, pool: usize, id: VmId, now: Timestamp) -> bool {
        let patience = self.pools[pool].spec().launching.boot_time * MAX_FAILED_STARTS.into();
        let jobs = self.jobs_on(pool, id);
        // Time in the queue is not time spent on failed starts.
        let opened = self.host(pool, id).vm().opened;
        let since = |job: &Job| if job.marks.has(Marks::QUEUED) { opened } else { job.created };
        for job in jobs.iter().filter(|job| !patience.is_zero() && since(job) + patience <= now) {
            if let Some(doubt) = failures::exhausted_by(&self.view(pool, now), job) {
                let reason =
                    format!("VMs failed to start for {patience:?}; the last: {}", doubt.reason);
                self.end_job(job.clone(), JobState::Failed, &reason, now);
            }
        }
        !jobs.is_empty() && self.host(pool, id).jobs().is_empty()
    }
}
