//! Jobs that go back to the queue.

use super::Fleet;
use super::assign::Place;
use crate::pool::Choice;
use crate::pool::queue::limits::is_better_queued;
use crate::{Job, Launch, Marks, Timestamp, Vm, VmId};

impl Fleet {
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
}
