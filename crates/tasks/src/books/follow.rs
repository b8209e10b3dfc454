//! Updates tasks from the fleet's events about their jobs and VMs.

use fleetfit_core::{Change, Event, Fleet, Job, JobState, Timestamp};

use super::{Books, TaskKey};
use crate::{Attempt, Cause, End, State};

impl Books {
    pub(super) fn follow(&mut self, event: &Event, fleet: &Fleet) {
        match (&event.change, event.change.vm()) {
            (Change::Job(_, job), _) => {
                if let Some(key) = self.index.jobs.get(&job.serial).copied() {
                    self.follow_job(key, job, fleet, event.time);
                }
            }
            (_, Some(vm)) if vm.state.is_open() => self.news.wake_known_vm(vm.id),
            (_, Some(vm)) => self.news.vm_closed(vm.id),
            _ => {}
        }
    }

    fn follow_job(&mut self, key: TaskKey, job: &Job, fleet: &Fleet, now: Timestamp) {
        let is_shut_down = || fleet.pool(&job.spec.pool, now).is_ok_and(|pool| pool.shut_down);
        let why = if job.reason.is_empty() { "no reason was given" } else { &job.reason };
        let (cause, reason) = match job.state {
            JobState::Waiting | JobState::Running => {
                return self.follow_live_job(key, job, fleet, now);
            }
            // The task had no VM yet, so it waits for the pool to be resumed, and uses no retry.
            JobState::Failed if is_shut_down() => {
                return self.edit(key, |task| (task.state, task.job) = (State::Queued, None));
            }
            JobState::Released => (Cause::Cancelled, format!("its job was ended: {why}")),
            JobState::Lost => (Cause::VmLost, format!("its VM was lost: {why}")),
            JobState::Failed => (Cause::VmFault, format!("its job got no VM: {why}")),
        };
        let is_log_cut = self.task(key).attempt().is_some_and(|attempt| attempt.boot.is_some());
        self.conclude(key, End { is_log_cut, ..End::new(cause, &reason, now) }, fleet, now);
    }

    fn follow_live_job(&mut self, key: TaskKey, job: &Job, fleet: &Fleet, now: Timestamp) {
        let (epoch, given) = (fleet.epoch(), self.submissions[&key.serial].given());
        let granted =
            Some(job.spec.resources.clone()).filter(|it| *it != given.request.job.resources);
        self.edit(key, |task| {
            if task.attempt().is_some() {
                return;
            }
            task.job.iter_mut().for_each(|held| held.is_queued = job.is_queued());
            task.state = if job.is_queued() { State::Queued } else { State::Starting };
            if job.state == JobState::Running {
                task.attempts.reserve_exact(1);
                task.attempts.push(Attempt {
                    job_id: job.spec.id.clone(),
                    vm: job.vm,
                    created: now,
                    started: None,
                    log_sizes: [0; 2],
                    end: None,
                    name: format!("{epoch}{:x}", job.serial).into(),
                    boot: None,
                    first_reading: fleet.cost_reading(job.vm, &job.spec.resources, now),
                    granted,
                });
            }
        });
    }
}
