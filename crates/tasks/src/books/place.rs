//! Places the jobs of waiting tasks, a few in each turn of the engine.

use std::collections::BTreeMap;
use std::time::Duration;

use fleetfit_core::{Fleet, JobSpec, Name, Reason, Refusal, Timestamp};

use super::index::{Lane, LaneKey};
use super::{Books, Submitted, TaskKey};
use crate::request::TASK_LABEL;
use crate::task::{HeldJob, NOT_ITS_OWN};
use crate::{State, Task};

/// The most jobs that tasks of one team and priority keep in a pool's queue, since other callers need the queue too.
const QUEUED_JOBS: usize = 1024;
/// How long to wait before trying again when a pool's queue is full or the pool is shut down. If a task ends, a full
/// queue is tried again at once.
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);

/// What keeps attempts from beginning.
#[derive(Default)]
pub(super) struct Pause {
    /// The limit on stored bytes. It is zero until the executor is attached, so that no attempt begins before then.
    pub(super) max_total: u64,
    /// Why the store does not work, if it does not. No attempt begins meanwhile, since its results would be lost.
    pub(super) store_trouble: Option<String>,
    /// For each pool and team whose last job was refused: the reason (shut down, or queue full), and when to try again.
    /// The team is in the key because a queue can be full for one team and not for another.
    pub(super) refusing: BTreeMap<(Name, Name), (Reason, Timestamp)>,
}

impl Books {
    /// Whether [`Books::settle`] has more jobs to place.
    pub fn has_work(&self, now: Timestamp) -> bool {
        self.next_to_place(now).is_some()
    }

    pub(crate) fn set_store_trouble(&mut self, trouble: Option<String>) {
        self.pause.store_trouble = trouble;
    }

    pub(crate) fn is_store_full(&self) -> bool {
        self.index.stored_bytes >= self.pause.max_total
    }

    /// Tries to place the jobs of up to `most` waiting tasks. Returns how many it tried.
    pub(super) fn place_some(&mut self, fleet: &mut Fleet, now: Timestamp, most: usize) -> usize {
        for tried in 0..most {
            let Some(key) = self.next_to_place(now) else { return tried };
            self.place(key, fleet, now);
        }
        most
    }

    /// The task to place next: the first waiting task of the oldest submission, among those with the highest priority
    /// in a pool.
    fn next_to_place(&self, now: Timestamp) -> Option<TaskKey> {
        if self.is_store_full() || self.pause.store_trouble.is_some() {
            return None;
        }
        let is_open = |((pool, _, team), lane): &(&LaneKey, &Lane)| {
            !lane.ready.is_empty()
                && lane.queued_jobs.len() < QUEUED_JOBS
                && self
                    .pause
                    .refusing
                    .get(&(pool.clone(), team.clone()))
                    .is_none_or(|(_, until)| *until <= now)
        };
        let serial =
            *self.index.lanes.iter().filter(is_open).find_map(|(_, lane)| lane.ready.first())?;
        Some(TaskKey { serial, position: self.submissions[&serial].next_to_place()? })
    }

    fn place(&mut self, key: TaskKey, fleet: &mut Fleet, now: Timestamp) {
        let (submission, task) = (&self.submissions[&key.serial], self.task(key));
        let (given, later) = (submission.given().clone(), submission.placeable() - 1);
        let (request, spec) = (&given.request, self.job_for(&given, task, fleet));
        let way = (spec.pool.clone(), spec.team().clone());
        // Tell the fleet of the rest of the array, so that the type of a new VM is chosen for those tasks too.
        match fleet.place_among(
            spec.clone(),
            request.terms().accepted(),
            std::iter::repeat_n(&spec, later),
            now,
        ) {
            Ok(job) => {
                self.pause.refusing.remove(&way);
                self.edit(key, |task| task.job = Some(Box::new((&*job).into())));
            }
            Err(Refusal {
                reason: reason @ (Reason::QueueFull | Reason::PoolShutDown), ..
            }) if !request.no_queue => {
                self.pause.refusing.insert(way, (reason, now + REFUSAL_PAUSE));
            }
            Err(refusal) => {
                self.edit(key, |task| task.end(State::Failed, NOT_ITS_OWN, &refusal.message, now))
            }
        }
    }

    /// The job of a task's next attempt.
    pub(super) fn job_for(&self, given: &Submitted, task: &Task, fleet: &Fleet) -> JobSpec {
        let (id, job) = (given.id_of(task.index), &given.request.job);
        // The random tag keeps the job's id apart from any id that a caller could have chosen beforehand.
        let job_id = format!("{id}@{}-{}", task.attempts.len() + 1, given.tag());
        let labels = job.labels.iter().cloned().chain([(TASK_LABEL.into(), id.into())]).collect();
        let resources = self.size_for(&given.request, task).within(&job.resources);
        JobSpec { id: self.unused_job_id(job_id, fleet), labels, resources, ..job.clone() }
    }

    /// Releases the job of a task whose command has not been started, and puts the task back to waiting.
    pub(super) fn give_back(&mut self, key: TaskKey, fleet: &mut Fleet, now: Timestamp) {
        let job = self.edit(key, |task| {
            task.attempts.pop_if(|attempt| attempt.end.is_none());
            task.state = State::Queued;
            task.job.take()
        });
        job.filter(|job| job.is_live(fleet)).map(|job| fleet.release(&job.id, now));
    }
}

impl HeldJob {
    /// Whether the job is still live. It may have ended earlier in this turn, and a caller's job may have taken its id.
    pub(super) fn is_live(&self, fleet: &Fleet) -> bool {
        fleet.job(&self.id).is_ok_and(|job| job.serial == self.serial && job.state.is_live())
    }
}
