//! What the reconciler reports about VMs, and what follows for their jobs.
//!
//! A report can be late: the VM may have closed or ended since. Each command therefore checks the
//! VM's state, and does nothing if the report no longer applies.

use std::sync::Arc;
use std::time::Duration;

use super::Fleet;
use super::place::Seat;
use crate::{
    Attempt, Change, Job, JobEvent, JobState, Launch, Name, Note, PoolChange, Reason, Timestamp,
    Vm, VmEvent, VmId, VmState, VmView,
};

/// A job fails when this many VMs have failed to start under it.
const MAX_FAILED_STARTS: u8 = 3;

impl Fleet {
    /// Records that a launch call is about to be made, if the VM still wants one.
    pub fn begin_launch(&mut self, id: VmId, zone: Name, now: Timestamp) {
        if let Some((_, vm)) = self.find_vm(id)
            && vm.state == VmState::Starting
            && vm.launch == Launch::Pending
        {
            let number = vm.attempt.as_ref().map_or(0, |attempt| attempt.number) + 1;
            let attempt = Some(Attempt { number, epoch: self.epoch, zone, at: now });
            let vm = Vm { launch: Launch::Unknown, attempt, ..(*vm).clone() };
            self.emit(Change::Launch(Arc::new(vm)), now);
        }
    }

    /// The VM exists. The first id to be reported stands, and any other is a duplicate.
    pub fn launch_accepted(&mut self, id: VmId, provider_id: Name, now: Timestamp) {
        if let Some((pool, vm)) = self.find_vm(id)
            && vm.attempt.is_some()
            && vm.provider_id().is_none()
        {
            let vm = Vm { launch: Launch::Accepted(provider_id), ..(*vm).clone() };
            self.emit(Change::Launch(Arc::new(vm)), now);
            self.do_chores(pool, now);
        }
    }

    /// A launch call failed. `outcome` is `Pending` if it is certain that nothing was made, and
    /// `Unknown` if not.
    pub fn launch_failed(&mut self, id: VmId, outcome: Launch, reason: &str, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id).filter(|(_, vm)| vm.launch == Launch::Unknown)
        else {
            return;
        };
        let nothing_to_stop = vm.state == VmState::Stopping && outcome == Launch::Pending;
        let failed = Vm { launch: outcome, reason: reason.into(), ..(*vm).clone() };
        self.emit_vm(pool, VmEvent::LaunchFailed, failed, now);
        self.emit(Change::Pool(vm.pool.clone(), PoolChange::Failed(reason.into())), now);
        if nothing_to_stop {
            self.vm_gone(id, reason, now);
        }
    }

    /// No zone has the VM's type, so other types are preferred for a while. If its jobs suit another
    /// type they go there now; if not, the VM stays and can be launched again.
    pub fn out_of_capacity(&mut self, id: VmId, retry_after: Duration, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id) else { return };
        let short = PoolChange::Short(vm.vm_type.name.clone(), now + retry_after);
        self.emit(Change::Pool(vm.pool.clone(), short), now);
        let (jobs, own) = (self.jobs_on(pool, id), &self.pools[pool]);
        let can_move = match &own.spec().headroom {
            Some(headroom) if jobs.is_empty() => own.has_fallback(&headroom.job(), now),
            _ => jobs.iter().any(|job| own.has_fallback(&job.spec, now)),
        };
        if can_move && vm.state == VmState::Starting && vm.launch == Launch::Pending {
            self.close(pool, id, Some(&vm.reason), now);
            self.evict(pool, jobs, &vm.reason, false, now);
        }
    }

    /// Gives up on a VM that will not become ready. Its jobs are placed again, or fail.
    pub fn start_failed(&mut self, id: VmId, reason: &str, now: Timestamp) {
        if let Some((pool, vm)) = self.find_vm(id).filter(|(_, vm)| vm.state == VmState::Starting) {
            if vm.reason != reason {
                self.emit(Change::Pool(vm.pool.clone(), PoolChange::Failed(reason.into())), now);
            }
            let jobs = self.jobs_on(pool, id);
            self.close(pool, id, Some(reason), now);
            self.evict(pool, jobs, reason, true, now);
        }
    }

    pub fn vm_ready(&mut self, id: VmId, address: Name, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id) else { return };
        if vm.state != VmState::Starting || vm.provider_id().is_none() {
            return;
        }
        let reason = if vm.draining { vm.reason.clone() } else { Name::default() };
        let ready = Vm { state: VmState::Ready, address: address.clone(), reason, ..(*vm).clone() };
        self.emit_vm(pool, VmEvent::Ready, ready, now);
        for job in self.jobs_on(pool, id) {
            let (state, address, reason) = (JobState::Running, address.clone(), Note::default());
            let job = Job { state, address, reason, ..(*job).clone() };
            self.emit(Change::Job(JobEvent::Running, Arc::new(job)), now);
        }
        self.do_chores(pool, now);
    }

    /// The VM is seen to be gone: stopped if it was stopping, and otherwise lost for `reason`.
    pub fn vm_gone(&mut self, id: VmId, reason: &str, now: Timestamp) {
        let Some((pool, vm)) = self.find_vm(id) else { return };
        let jobs = self.jobs_on(pool, id);
        if vm.state == VmState::Stopping {
            self.emit_vm(
                pool,
                VmEvent::Stopped,
                Vm { state: VmState::Stopped, ..(*vm).clone() },
                now,
            );
            return self.evict(pool, jobs, &vm.reason, true, now);
        }
        let lost =
            Vm { state: VmState::Lost, closed: Some(now), reason: reason.into(), ..(*vm).clone() };
        self.emit_vm(pool, VmEvent::Lost, lost, now);
        if vm.state == VmState::Starting {
            self.emit(Change::Pool(vm.pool.clone(), PoolChange::Failed(reason.into())), now);
        }
        self.evict(pool, jobs, reason, true, now);
    }

    /// Closes an open VM. One that was never launched has nothing to stop, and ends here.
    pub(super) fn close(&mut self, pool: usize, id: VmId, reason: Option<&str>, now: Timestamp) {
        let vm = self.pools[pool].hosts[&id].vm();
        let reason = reason.map_or_else(|| vm.reason.clone(), Name::new);
        let vm = Vm { state: VmState::Stopping, closed: Some(now), reason, ..(**vm).clone() };
        self.emit_vm(pool, VmEvent::Closed, vm.clone(), now);
        if vm.launch == Launch::Pending {
            self.emit_vm(pool, VmEvent::Stopped, Vm { state: VmState::Stopped, ..vm }, now);
        }
    }

    /// Deals with the jobs of a VM that has closed or ended under them. `counts` says whether that
    /// was a failed start.
    pub(super) fn evict(
        &mut self,
        pool: usize,
        jobs: Vec<Arc<Job>>,
        reason: &str,
        counts: bool,
        now: Timestamp,
    ) {
        for job in jobs {
            let failed_starts = job.failed_starts + u8::from(counts);
            if job.state == JobState::Running {
                self.end_job(&job, JobState::Lost, reason, now);
            } else if failed_starts >= MAX_FAILED_STARTS {
                let reason = format!("{failed_starts} VMs failed to start; the last: {reason}");
                self.end_job(&job, JobState::Failed, &reason, now);
            } else {
                self.place_again(pool, &job, failed_starts, reason, now);
            }
        }
        self.do_chores(pool, now);
    }

    /// Room may have come free on another VM for jobs that wait, at a limit, on one that is stopping.
    pub(super) fn retry_stranded(&mut self, pool: usize, now: Timestamp) {
        for id in self.pools[pool].stranded.clone() {
            let reason = self.pools[pool].hosts[&id].vm().reason.clone();
            self.evict(pool, self.jobs_on(pool, id), &reason, true, now);
        }
    }

    fn place_again(
        &mut self,
        pool: usize,
        job: &Job,
        failed_starts: u8,
        why: &str,
        now: Timestamp,
    ) {
        match self.seat(pool, &job.spec, job.forecast, now) {
            Ok(Seat { vm, state, address, opened_vm, devices }) => {
                let reason = why.into();
                let job = Job {
                    vm,
                    state,
                    address,
                    opened_vm,
                    devices,
                    failed_starts,
                    reason,
                    ..job.clone()
                };
                self.emit(Change::Job(JobEvent::Placed, Arc::new(job)), now);
            }
            // Its old VM counts towards the limit until it is gone. The job waits there meanwhile.
            Err(refusal)
                if matches!(refusal.reason, Reason::VmLimit | Reason::PriceLimit)
                    && self.pools[pool].hosts.get(&job.vm).is_some() => {}
            Err(refusal) => {
                _ = self.end_job(job, JobState::Failed, &format!("{why}; {refusal}"), now)
            }
        }
    }

    pub(super) fn jobs_on(&self, pool: usize, id: VmId) -> Vec<Arc<Job>> {
        let pool = &self.pools[pool];
        pool.hosts[&id].jobs.iter().map(|serial| pool.jobs[serial].clone()).collect()
    }

    pub(super) fn emit_vm(&mut self, pool: usize, event: VmEvent, vm: Vm, now: Timestamp) {
        let view = VmView { vm: Arc::new(vm.clone()), ..self.pools[pool].hosts[&vm.id].view() };
        self.emit(Change::Vm(event, view), now);
    }
}
