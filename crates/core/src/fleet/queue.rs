//! Jobs that go back to the queue, or change while they are in it.

use super::Fleet;
use super::assign::Place;
use crate::pool::Choice;
use crate::pool::queue::limits::is_better_queued;
use crate::{Job, JobId, Launch, Marks, Resources, Timestamp, Vm, VmId};

impl Fleet {
    /// Changes the resources that a queued job asks for. The job keeps its place in the queue, and may get a VM at
    /// once. Nothing changes if the job is not queued, or if no VM type could hold the new size.
    pub fn resize_queued(&mut self, id: &JobId, resources: Resources, now: Timestamp) {
        let Some(mut job) = self.live_job(id).filter(Job::is_queued) else { return };
        let pool = self.pool_named(&job.spec.pool).expect("a live job has a pool");
        job.spec.resources = resources;
        if !job.spec.resources.is_empty()
            && self.view(pool, now).catalog.suiting(&job.spec).next().is_some()
        {
            self.requeue(job, now);
            self.do_chores(pool, now);
        }
    }

    /// Requeues each job of a blocked VM that is better off in the queue. Returns whether that emptied the VM.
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
