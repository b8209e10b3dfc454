//! Jobs that join the queue at a pool's limits, and leave it.

use super::Fleet;
use super::seating::Seat;
use crate::pool::Choice;
use crate::{Job, JobSpec, JobState, Launch, Marks, Name, Note, Refusal, Timestamp, Vm, VmId};

impl Fleet {
    /// Why a job that may queue must do so, given what it could have now. `None` if it need not.
    pub(super) fn reason_to_queue(
        &self,
        pool: usize,
        job: &JobSpec,
        choice: &Result<Choice, Refusal>,
        now: Timestamp,
    ) -> Result<Option<Note>, Refusal> {
        let pool = &self.pools[pool];
        let must_wait = |choice| {
            matches!(choice, &Choice::GiveWay(..))
                || pool.is_kept_from_sound_vm(job, Some(choice), now)
        };
        let reason = match choice {
            Ok(choice) if must_wait(choice) && pool.check_queue(job).is_ok() => {
                "it is queued at the pool's limit"
            }
            Err(refusal) if refusal.is_at_limit() => {
                match pool.check_queue(job).map(|()| pool.least_rate(job))? {
                    Some(_) => "it is queued at the pool's limit",
                    None => {
                        "it is queued until the pool's limits are raised, as they allow no VM for it"
                    }
                }
            }
            _ => return Ok(None),
        };
        Ok(Some(Name::new_static(reason).into()))
    }

    pub(super) fn dequeue(&mut self, pool: usize, serial: u64, choice: Choice, now: Timestamp) {
        let job = self.pools[pool].jobs.whole(serial);
        let forecast = self.pools[pool].forecast(&job.spec, now);
        let seat = self.seat(pool, &job.spec, choice, now);
        self.move_job(Job { reason: Note::default(), forecast, ..job }, seat, now);
    }

    /// Sends back those of a blocked VM's jobs that are better off in the queue. Returns whether that emptied it.
    pub(super) fn requeue_from(&mut self, pool: usize, vm: &Vm, now: Timestamp) -> bool {
        let (jobs, here) = (self.jobs_on(pool, vm.id), Choice::Existing(vm.id));
        for job in jobs.iter().filter(|job| job.terms().queue && vm.launch == Launch::Pending) {
            if self.pools[pool].is_kept_from_sound_vm(&job.spec, Some(&here), now) {
                self.requeue(Job { reason: vm.reason.clone().into(), ..Job::clone(job) }, now);
            }
        }
        !jobs.is_empty() && self.pools[pool].hosts[&vm.id].jobs.is_empty()
    }

    pub(super) fn requeue(&mut self, job: Job, now: Timestamp) {
        self.move_job(
            Job { marks: job.marks.with(Marks::QUEUED, true), ..job },
            Seat::without_room(VmId::NONE),
            now,
        );
    }

    /// Fails the queued jobs that new settings have left with no type to run on.
    pub(super) fn fail_queued_misfits(&mut self, pool: usize, now: Timestamp) {
        for job in self.pools[pool].queued() {
            let pool = &self.pools[pool];
            if !pool.spec().vm_types.iter().any(|vm_type| vm_type.suits(&job.spec)) {
                let refusal = pool.misfit(&job.spec);
                self.end_job(job, JobState::Failed, &refusal.message, now);
            }
        }
    }
}
