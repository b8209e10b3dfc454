//! Jobs that go back to the queue, and queued jobs that can no longer run.

use super::Fleet;
use super::assign::Place;
use crate::pool::Choice;
use crate::pool::queue::limits::is_better_queued;
use crate::pool::types::misfit;
use crate::{Job, JobState, Launch, Marks, Timestamp, Vm, VmId};

impl Fleet {
    pub(super) fn queued_jobs(&self, pool: usize) -> Vec<Job> {
        let pool = self.view(pool, self.time);
        pool.queue.serials().map(|serial| pool.jobs.whole(serial)).collect()
    }

    /// Sends back those of a blocked VM's jobs that are better off in the queue. Returns whether that emptied the VM.
    pub(super) fn requeue_from(&mut self, pool: usize, vm: &Vm, now: Timestamp) -> bool {
        let (jobs, here) = (self.jobs_on(pool, vm.id), Choice::Existing(vm.id));
        for job in jobs.iter().filter(|job| job.terms().queue && vm.launch == Launch::Pending) {
            if is_better_queued(&self.view(pool, now), &job.spec, Some(&here)) {
                self.requeue(Job { reason: vm.reason.clone().into(), ..Job::clone(job) }, now);
            }
        }
        !jobs.is_empty() && self.host(pool, vm.id).jobs().is_empty()
    }

    pub(super) fn requeue(&mut self, job: Job, now: Timestamp) {
        let job = Job { marks: job.marks.with(Marks::QUEUED, true), ..job };
        self.emit_placed(job, Place::without_room(VmId::NONE), now);
    }

    /// Fails the queued jobs that new settings have left with no type to run on.
    pub(super) fn fail_queued_misfits(&mut self, pool: usize, now: Timestamp) {
        for job in self.queued_jobs(pool) {
            let spec = self.pools[pool].spec();
            if !spec.vm_types.iter().any(|vm_type| vm_type.suits(&job.spec)) {
                let refusal = misfit(spec, &job.spec);
                self.end_job(job, JobState::Failed, &refusal.message, now);
            }
        }
    }
}
