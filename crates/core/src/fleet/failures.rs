//! Failed starts: each counts against its offering, and the jobs that wait on that offering move.

use std::sync::Arc;
use std::time::Duration;

use super::Fleet;
use crate::pool::Plan;
use crate::{
    Cause, Change, Clearance, Job, JobState, Launch, Marks, Name, PoolChange, Timestamp, Vm,
    VmEvent, VmId, VmState,
};

/// With no offering left to try, a job fails once this many VMs have failed under it, or once it has
/// waited as long as that many may take.
pub(super) const MAX_FAILED_STARTS: u8 = 3;

impl Fleet {
    /// A launch call failed. `outcome` is `Pending` if it is certain that nothing was made, and
    /// `Unknown` if not. By itself this counts against no offering; see [`Fleet::offering_failed`].
    pub fn launch_failed(&mut self, id: VmId, outcome: Launch, reason: &str, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id).filter(|(_, vm)| vm.launch == Launch::Unknown)
        else {
            return;
        };
        let nothing_made = outcome == Launch::Pending;
        let mut failed = Vm { launch: outcome, reason: reason.into(), ..(*vm).clone() };
        if nothing_made && self.pools[pool].is_overtaken(&failed) {
            failed.clearance = Clearance::Blocked;
        }
        self.emit_vm(pool, VmEvent::LaunchFailed, failed, now);
        self.emit(Change::Pool(vm.pool.clone(), PoolChange::Failed(reason.into())), now);
        self.pools[pool].replan_soon();
        if nothing_made && vm.state == VmState::Stopping {
            self.vm_gone(id, reason, now);
        }
    }

    /// A launch call failed in a way that counts against its offering. `Unanswered` leaves its outcome
    /// unknown; every other cause promises that nothing was made.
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

    /// The VM's last launch found no capacity, so others are preferred for `retry_after` at least.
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
                self.emit(Change::Pool(vm.pool.clone(), PoolChange::Failed(reason.into())), now);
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

    /// A VM that is lost or unfit this soon was no success, and its replacement may be no better.
    pub(super) fn count_early_end(&mut self, pool: usize, vm: &Vm, reason: &str, now: Timestamp) {
        let is_young = !vm.draining
            && vm.ready.is_some_and(|ready| self.pools[pool].is_soon_after(ready, now));
        if vm.state == VmState::Starting || is_young {
            self.emit(Change::Pool(vm.pool.clone(), PoolChange::Failed(reason.into())), now);
            self.count_failure(pool, vm, Cause::Vanished, reason, now);
        }
    }

    fn count_failure(&mut self, pool: usize, vm: &Vm, cause: Cause, reason: &str, now: Timestamp) {
        self.doubt(pool, vm, cause, reason, self.pools[pool].spec().launching.retry, now);
    }

    /// Puts a VM's offering in doubt, and blocks it and the others that wait on that.
    fn doubt(
        &mut self,
        pool: usize,
        vm: &Vm,
        cause: Cause,
        reason: &str,
        retry: Duration,
        now: Timestamp,
    ) {
        if let Some(doubt) = self.pools[pool].doubt_after(vm, cause, reason, retry, now) {
            self.emit(Change::Pool(vm.pool.clone(), PoolChange::Doubted(Arc::new(doubt))), now);
        }
        for id in self.pools[pool].failing_with(vm, cause).into_iter().chain([vm.id]) {
            self.block(pool, id, reason, now);
        }
    }

    /// A success clears a doubt about the VM's offering.
    pub(super) fn trust(&mut self, pool: usize, vm: &Vm, now: Timestamp) {
        let Some(doubt) = self.pools[pool].doubt_of(vm) else { return };
        // A VM that was launched before a shortage began says nothing about it.
        let proves =
            if doubt.needs_boot { vm.state == VmState::Ready } else { !vm.clearance.is_sound() };
        if proves {
            let change = PoolChange::Trusted(doubt.vm_type.clone(), doubt.zone.clone());
            self.emit(Change::Pool(vm.pool.clone(), change), now);
        }
    }

    pub(super) fn block(&mut self, pool: usize, id: VmId, reason: &str, now: Timestamp) {
        let Some(vm) = self.pools[pool].hosts.get(&id).map(|host| host.vm()) else { return };
        if vm.state == VmState::Starting && vm.clearance != Clearance::Blocked {
            let reason = if vm.draining { vm.reason.clone() } else { Name::new(reason) };
            let blocked = Vm { clearance: Clearance::Blocked, reason, ..(**vm).clone() };
            self.emit(Change::Launch(Arc::new(blocked)), now);
            self.pools[pool].replan_soon();
        }
    }

    /// Finds each blocked VM a zone, or its jobs another VM, if there is one to be had.
    pub(super) fn replan(&mut self, pool: usize, now: Timestamp) {
        for id in self.pools[pool].due_for_replan(now) {
            // An earlier VM's jobs may have had this one give way.
            let Some((_, vm)) = self.find_vm(id).filter(|(_, vm)| vm.state == VmState::Starting)
            else {
                continue;
            };
            if self.fail_hopeless(pool, id, now) || self.requeue_from(pool, &vm, now) {
                continue;
            }
            match self.pools[pool].replan(id, now) {
                Plan::Wait => {}
                Plan::Dissolve if vm.held => {}
                Plan::Clear(clearance) => {
                    self.emit(Change::Launch(Arc::new(Vm { clearance, ..(*vm).clone() })), now);
                }
                Plan::Dissolve => {
                    let mut jobs = self.jobs_on(pool, id);
                    self.pools[pool].sort_by_prospect(id, &mut jobs, now);
                    let reason = if vm.reason.is_empty() {
                        "its VM could not be launched"
                    } else {
                        &vm.reason
                    };
                    self.close(pool, id, Some(reason), now);
                    jobs.iter().for_each(|job| {
                        self.place_again(pool, job, job.failed_starts, reason, now)
                    });
                }
            }
        }
    }

    /// Fails those of a blocked VM's jobs that have waited too long. Returns whether that emptied it.
    fn fail_hopeless(&mut self, pool: usize, id: VmId, now: Timestamp) -> bool {
        let patience = self.pools[pool].spec().launching.boot_time * MAX_FAILED_STARTS.into();
        let jobs = self.jobs_on(pool, id);
        // Time in the queue is not time spent on failed starts.
        let opened = self.pools[pool].hosts[&id].vm().opened;
        let since = |job: &Job| if job.marks.has(Marks::QUEUED) { opened } else { job.created };
        for job in jobs.iter().filter(|job| !patience.is_zero() && since(job) + patience <= now) {
            if let Some(doubt) = self.pools[pool].exhausted_by(job) {
                let reason =
                    format!("VMs failed to start for {patience:?}; the last: {}", doubt.reason);
                self.end_job(job.clone(), JobState::Failed, &reason, now);
            }
        }
        !jobs.is_empty() && self.pools[pool].hosts[&id].jobs.is_empty()
    }
}
