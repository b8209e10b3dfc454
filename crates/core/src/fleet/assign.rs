//! Gives a job the VM that was chosen for it: when the job arrives, when its VM fails, and when better room turns up.
//!
//! A waiting job is *stranded* if its VM has closed or ended, and a limit keeps it from getting another. The job still
//! names the old VM, but holds no room there. Once the limit allows a VM, stranded jobs come before headroom.

use std::sync::Arc;

use super::Fleet;
use crate::pool::launch::failures::{MAX_FAILED_STARTS, exhausted_by};
use crate::pool::launch::opening::gains_by_waiting;
use crate::pool::placement::{choose, is_good};
use crate::pool::queue::limits::is_better_queued;
use crate::pool::{Choice, Offer, Try};
use crate::{
    Change, Devices, Job, JobEvent, JobId, JobSpec, JobState, Name, Refusal, Resources, Timestamp,
    Vm, VmEvent, VmId, VmState, VmView,
};

/// Where a job is about to go.
pub(super) struct Place {
    pub(super) vm: VmId,
    pub(super) state: JobState,
    pub(super) address: Name,
    pub(super) opened_vm: bool,
    pub(super) devices: Devices,
}

impl Place {
    /// The place of a waiting job that names `vm` but holds no room on it: a queued or a stranded job.
    pub(super) fn without_room(vm: VmId) -> Self {
        let (address, opened_vm, devices) = Default::default();
        Self { vm, state: JobState::Waiting, address, opened_vm, devices }
    }
}

/// After one command, retrying stops once this many stranded jobs have found no VM. This bounds the command's time.
const STRANDED_MISSES: usize = 16;

impl Fleet {
    /// Opens and closes the VMs that a choice calls for, and returns the job's place.
    pub(super) fn carry_out(
        &mut self,
        pool: usize,
        spec: &JobSpec,
        choice: Choice,
        now: Timestamp,
    ) -> Place {
        let (vm, opened_vm) = match choice {
            Choice::Existing(vm) => (vm, false),
            Choice::Open(offer) => (self.open_vm(pool, offer, spec, now), true),
            Choice::GiveWay(empty, offer) => {
                self.give_way(pool, &empty, &spec.id, now);
                match empty.into_iter().rfind(|id| self.find_vm(*id).is_some()) {
                    Some(stopping) => return Place::without_room(stopping),
                    None => (self.open_vm(pool, offer, spec, now), true),
                }
            }
        };
        let (host, launching) = (self.host(pool, vm), &self.pools[pool].spec().launching);
        let shared = launching.shares_network.then_some(&self.shared_ports);
        let is_ready = host.vm().state == VmState::Ready;
        Place {
            vm,
            state: if is_ready { JobState::Running } else { JobState::Waiting },
            address: host.vm().address.clone(),
            opened_vm,
            devices: host.allot(spec, launching.ports, shared),
        }
    }

    /// Puts a waiting job where the choice says.
    pub(super) fn reassign(&mut self, pool: usize, job: Job, choice: Choice, now: Timestamp) {
        let place = self.carry_out(pool, &job.spec, choice, now);
        self.emit_placed(job, place, now);
    }

    pub(super) fn emit_placed(&mut self, job: Job, place: Place, now: Timestamp) {
        let Place { vm, state, address, opened_vm, devices } = place;
        let job = Job { vm, state, address, opened_vm, devices, ..job };
        self.emit(Change::Job(JobEvent::Placed, Arc::new(job)), now);
    }

    pub(super) fn give_way(&mut self, pool: usize, empty: &[VmId], to: &JobId, now: Timestamp) {
        let reason = format!("it gave way at the pool's limit to job {to}");
        empty.iter().for_each(|id| self.close(pool, *id, Some(&reason), now));
    }

    pub(super) fn open_vm(
        &mut self,
        pool: usize,
        offer: Offer,
        job: &JobSpec,
        now: Timestamp,
    ) -> VmId {
        let (id, pool) =
            (VmId { number: self.last_vm + 1, epoch: self.epoch }, self.view(pool, now));
        let class = pool.vms.policy().class(&job.resources, &offer.vm_type.usable()).unwrap_or(0);
        let opened = Vm::opened(id, &pool.spec.name, offer.vm_type, now);
        let vm = Arc::new(Vm { class, clearance: offer.clearance, ..opened });
        let view = VmView { vm, used: Resources::default(), jobs: 0 };
        self.emit(Change::Vm(VmEvent::Opened, view), now);
        id
    }

    /// Deals with the jobs of a VM that has closed or ended: running jobs are lost, and waiting jobs are placed again.
    /// `counts` says whether this counts as a failed start for each job.
    pub(super) fn evict(
        &mut self,
        pool: usize,
        jobs: Vec<Job>,
        reason: &str,
        counts: bool,
        now: Timestamp,
    ) {
        for job in jobs {
            let failed_starts = job.failed_starts.saturating_add(counts.into());
            let has_tried_enough = counts && failed_starts >= MAX_FAILED_STARTS;
            if job.state == JobState::Running {
                self.end_job(job, JobState::Lost, reason, now);
            } else if has_tried_enough && exhausted_by(&self.view(pool, now), &job).is_some() {
                let reason = format!("{failed_starts} VMs failed to start; the last: {reason}");
                self.end_job(job, JobState::Failed, &reason, now);
            } else {
                self.place_again(pool, Job { failed_starts, ..job }, reason, now);
            }
        }
        self.do_chores(pool, now);
    }

    /// Finds another VM for a waiting job whose VM has closed. If there is none, the job is queued, stranded or failed.
    pub(super) fn place_again(&mut self, pool: usize, job: Job, why: &str, now: Timestamp) {
        let (job, view) = (Job { reason: why.into(), ..job }, self.view(pool, now));
        match self.choose_again(pool, &job, now) {
            Ok(choice)
                if job.terms().queue && is_better_queued(&view, &job.spec, choice.as_ref()) =>
            {
                self.requeue(job, now)
            }
            Ok(Some(choice)) => self.reassign(pool, job, choice, now),
            Ok(None) => self.emit_placed(job.clone(), Place::without_room(job.vm), now),
            Err(cause) => _ = self.end_job(job, JobState::Failed, &format!("{why}; {cause}"), now),
        }
    }

    /// Tries to find VMs for the stranded jobs, oldest first, until the pool's count of visits reaches `stop`.
    pub(super) fn retry_stranded(&mut self, pool: usize, stop: u64, now: Timestamp) {
        let (mut last, mut misses) = (0, 0);
        while misses < STRANDED_MISSES
            && self.pools[pool].visits() < stop
            && let Some(&serial) = self.view(pool, now).waiting.stranded().range(last + 1..).next()
        {
            let job = self.view(pool, now).jobs.whole(serial);
            match self.choose_again(pool, &job, now) {
                Ok(Some(choice)) => self.reassign(pool, job, choice, now),
                Ok(None) => misses += 1,
                Err(refusal) => _ = self.end_job(job, JobState::Failed, &refusal.message, now),
            }
            last = serial;
        }
    }

    /// Chooses a new place for a job whose VM has closed or ended.
    ///
    /// Returns `None` if the job must wait for the limits to allow a VM, or if it gains by waiting. It gains when its
    /// old VM, which counts towards the limits until it is gone, is all that keeps it from a type that works.
    fn choose_again(
        &self,
        pool: usize,
        job: &Job,
        now: Timestamp,
    ) -> Result<Option<Choice>, Refusal> {
        let closed = self.vm(job.vm).ok().and_then(|view| view.vm.closed).unwrap_or(now);
        let pool = &self.view(pool, now);
        match choose(pool, &job.spec, job.forecast, Try::Again) {
            Ok(choice) if !is_good(pool, &choice) && gains_by_waiting(pool, &job.spec, closed) => {
                Ok(None)
            }
            Err(refusal) if refusal.is_at_limit() => Ok(None),
            other => other.map(Some),
        }
    }
}
