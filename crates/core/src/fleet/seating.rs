//! Finds a job its VM: at first, when that VM fails, and when better room turns up.
//!
//! A waiting job that a limit keeps from another VM is *stranded*: it still names a VM that has closed
//! or ended, holds no room there, and comes before headroom as soon as the limit allows.

use std::sync::Arc;

use super::Fleet;
use super::failures::MAX_FAILED_STARTS;
use crate::pool::{Choice, Offer, Try};
use crate::{
    Change, Devices, Job, JobEvent, JobId, JobSpec, JobState, Name, Refusal, Resources, Timestamp,
    Vm, VmEvent, VmId, VmState, VmView,
};

/// Where a job is about to go.
pub(super) struct Seat {
    pub(super) vm: VmId,
    pub(super) state: JobState,
    pub(super) address: Name,
    pub(super) opened_vm: bool,
    pub(super) devices: Devices,
}

/// Stranded jobs that are tried in vain after one command, which bounds what they add to its time.
const STRANDED_MISSES: usize = 16;

impl Fleet {
    /// Carries out a choice.
    pub(super) fn seat(
        &mut self,
        pool: usize,
        spec: &JobSpec,
        choice: Choice,
        now: Timestamp,
    ) -> Seat {
        let (vm, opened_vm) = match choice {
            Choice::Existing(vm) => (vm, false),
            Choice::Open(offer) => (self.open_vm(pool, offer, spec, now), true),
            Choice::GiveWay(empty, offer) => {
                self.give_way(pool, &empty, &spec.id, now);
                match empty.into_iter().rfind(|id| self.pools[pool].hosts.get(id).is_some()) {
                    Some(stopping) => return Seat::without_room(stopping),
                    None => (self.open_vm(pool, offer, spec, now), true),
                }
            }
        };
        let host = &self.pools[pool].hosts[&vm];
        let ready = host.vm().state == VmState::Ready;
        Seat {
            vm,
            state: if ready { JobState::Running } else { JobState::Waiting },
            address: host.vm().address.clone(),
            opened_vm,
            devices: host.room.pick_devices(&spec.resources),
        }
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
        let id = VmId { number: self.last_vm + 1, epoch: self.epoch };
        let (name, class) =
            (&self.pools[pool].spec().name, self.pools[pool].class_of(job, &offer.vm_type));
        let vm = Arc::new(Vm {
            class,
            clearance: offer.clearance,
            ..Vm::opened(id, name, offer.vm_type, now)
        });
        let view = VmView { vm, used: Resources::default(), jobs: 0 };
        self.emit(Change::Vm(VmEvent::Opened, view), now);
        id
    }

    /// Deals with the jobs of a VM that has closed or ended under them. `counts` says whether that
    /// was a failed start.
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
            if job.state == JobState::Running {
                self.end_job(job, JobState::Lost, reason, now);
            } else if counts
                && failed_starts >= MAX_FAILED_STARTS
                && self.pools[pool].exhausted_by(&job).is_some()
            {
                let reason = format!("{failed_starts} VMs failed to start; the last: {reason}");
                self.end_job(job, JobState::Failed, &reason, now);
            } else {
                self.place_again(pool, &job, failed_starts, reason, now);
            }
        }
        self.do_chores(pool, now);
    }

    pub(super) fn place_again(
        &mut self,
        pool: usize,
        job: &Job,
        failed_starts: u8,
        why: &str,
        now: Timestamp,
    ) {
        let job = Job { failed_starts, reason: why.into(), ..job.clone() };
        let seat = match self.choose_again(pool, &job, now) {
            Ok(choice)
                if job.terms().queue
                    && self.pools[pool].is_kept_from_sound_vm(&job.spec, choice.as_ref(), now) =>
            {
                return self.requeue(job, now);
            }
            Ok(Some(choice)) => self.seat(pool, &job.spec, choice, now),
            Ok(None) => Seat::without_room(job.vm),
            Err(refusal) => {
                return drop(self.end_job(
                    job,
                    JobState::Failed,
                    &format!("{why}; {refusal}"),
                    now,
                ));
            }
        };
        self.move_job(job, seat, now);
    }

    /// Tries the stranded jobs again, oldest first.
    pub(super) fn seat_stranded(&mut self, pool: usize, now: Timestamp) {
        let (mut last, mut misses) = (0, 0);
        while let Some(&serial) =
            self.pools[pool].stranded.range(last + 1..).next().filter(|_| misses < STRANDED_MISSES)
        {
            let job = self.pools[pool].jobs.whole(serial);
            match self.choose_again(pool, &job, now) {
                Ok(Some(choice)) => {
                    let seat = self.seat(pool, &job.spec, choice, now);
                    self.move_job(job, seat, now);
                }
                Ok(None) => misses += 1,
                Err(refusal) => drop(self.end_job(job, JobState::Failed, &refusal.message, now)),
            }
            last = serial;
        }
    }

    /// For a job whose VM has closed or ended. `None` if it must wait for room under the limits, or
    /// had better: its own VM's share of them may be all that keeps it from a type that works.
    fn choose_again(
        &mut self,
        pool: usize,
        job: &Job,
        now: Timestamp,
    ) -> Result<Option<Choice>, Refusal> {
        let closed = self.vm(job.vm).ok().and_then(|view| view.vm.closed).unwrap_or(now);
        let pool = &mut self.pools[pool];
        match pool.choose(&job.spec, job.forecast, Try::Again, now) {
            Ok(choice) => Ok(Some(choice)
                .filter(|it| pool.is_good(it) || !pool.gains_by_waiting(&job.spec, closed, now))),
            Err(refusal) if refusal.is_at_limit() => Ok(None),
            Err(refusal) => Err(refusal),
        }
    }

    pub(super) fn move_job(&mut self, job: Job, seat: Seat, now: Timestamp) {
        let Seat { vm, state, address, opened_vm, devices } = seat;
        let job = Job { vm, state, address, opened_vm, devices, ..job };
        self.emit(Change::Job(JobEvent::Placed, Arc::new(job)), now);
    }
}

impl Seat {
    pub(super) fn without_room(vm: VmId) -> Self {
        let (address, opened_vm, devices) = Default::default();
        Self { vm, state: JobState::Waiting, address, opened_vm, devices }
    }
}
