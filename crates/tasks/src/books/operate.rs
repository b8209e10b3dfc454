//! Operations on existing tasks: cancel, rerun, forget and expire.

use std::time::Duration;

use fleetfit_core::{Fleet, Job, Name, Timestamp};

use super::read::Named;
use super::stored::LAYER;
use super::{Books, TaskKey};
use crate::error::Result;
use crate::task::CANCELLED;
use crate::{ErrorKind, State};

/// The most tasks that one turn of the engine handles. A larger array is handled in several such *slices*.
const SLICE: usize = 1000;
/// The most attempts that a task may have. The limit is needed because a task's record holds all of its attempts, and
/// is rewritten whole.
const MOST_ATTEMPTS: usize = 500;

/// How many tasks a slice changed, and the position at which the next slice resumes, if any tasks are left.
pub(crate) type Slice = (u64, Option<u32>);

impl Books {
    /// Cancels one slice of the tasks that an id names. It works backwards from the last task. Otherwise cancelling the
    /// first tasks would free room for later ones that are about to be cancelled too.
    pub(crate) fn cancel(
        &mut self,
        id: &str,
        below: Option<u32>,
        fleet: &mut Fleet,
        now: Timestamp,
    ) -> Result<Slice> {
        let named = self.find(id)?;
        let rest = named.positions.start..below.unwrap_or(u32::MAX).min(named.positions.end);
        let mut cancelled = 0;
        for position in rest.clone().rev().take(SLICE) {
            cancelled +=
                u64::from(self.cancel_one(TaskKey { serial: named.serial, position }, fleet, now));
        }
        Ok((cancelled, (rest.len() > SLICE).then(|| rest.end - SLICE as u32)))
    }

    pub(super) fn cancel_one(&mut self, key: TaskKey, fleet: &mut Fleet, now: Timestamp) -> bool {
        let task = self.task(key);
        if task.state.has_ended() || task.is_cancelling {
            return false;
        } else if task.attempt().is_some_and(|attempt| attempt.boot.is_some()) {
            self.edit(key, |task| task.is_cancelling = true);
        } else {
            self.give_back(key, fleet, now);
            self.edit(key, |task| task.end(State::Cancelled, CANCELLED, "it was cancelled", now));
        }
        true
    }

    /// The id of the task whose live job this is.
    pub fn owner_of(&self, job: &Job) -> Option<String> {
        let key = self.index.jobs.get(&job.serial)?;
        Some(self.submissions[&key.serial].given().id_of(self.task(*key).index))
    }

    /// Whether any task has a job.
    pub fn has_jobs(&self) -> bool {
        !self.index.jobs.is_empty()
    }

    /// Cancels the task that owns this job. If the task's command may be running, the job lasts until the command has
    /// stopped and its results are stored.
    pub fn cancel_owner_of(&mut self, job: &Job, fleet: &mut Fleet, now: Timestamp) {
        self.index.jobs.get(&job.serial).copied().map(|key| self.cancel_one(key, fleet, now));
    }

    /// Reruns one slice of the tasks that an id names, by queueing those that failed or were cancelled. Tasks that
    /// succeeded are queued too if `all` is set, or if the id names a single task.
    pub(crate) fn rerun(
        &mut self,
        id: &str,
        all: bool,
        from: Option<u32>,
        fleet: &Fleet,
    ) -> Result<Slice> {
        let named = self.find(id)?;
        if self.warm(named.serial).is_some() {
            return Err(ErrorKind::Invalid
                .error(format!("{id:?} is a server, which never runs again; claim another")));
        }
        // Refuse if the pool is gone, since a rerun would then only turn a task that had succeeded into a failure.
        fleet.pool(&self.submissions[&named.serial].given().request.job.pool, fleet.time())?;
        let rest = from.unwrap_or(named.positions.start)..named.positions.end;
        let mut queued = 0;
        for position in rest.clone().take(SLICE) {
            let key = TaskKey { serial: named.serial, position };
            let (state, attempts) = (self.task(key).state, self.task(key).attempts.len());
            if named.is_one && !state.has_ended() {
                return Err(ErrorKind::NotEnded
                    .error(format!("task {id:?} has not ended; wait for it, or cancel it")));
            } else if attempts >= MOST_ATTEMPTS {
                let message = format!(
                    "a task of {id:?} has had {attempts} attempts, which is the limit; submit it anew"
                );
                return Err(ErrorKind::Full.error(message));
            } else if state.has_ended() && (all || named.is_one || state != State::Succeeded) {
                queued += 1;
                self.edit(key, |task| {
                    (task.state, task.ended, task.exit_code) = (State::Queued, None, None);
                    (task.faults, task.failures, task.earlier_attempts) = (0, 0, attempts as u32);
                    task.reason = Name::default();
                });
            }
        }
        Ok((queued, (rest.len() > SLICE).then(|| rest.start + SLICE as u32)))
    }

    /// Removes a submission that has ended. Returns its number of tasks.
    pub(crate) fn forget(&mut self, name: &str, fleet: &mut Fleet, now: Timestamp) -> Result<u64> {
        let Named { id: name, serial, .. } = self.find(name)?;
        let submission = &self.submissions[&serial];
        let (given, counts) = (submission.given().clone(), submission.counts());
        if given.name != name {
            let message = format!(
                "the tasks of an array are forgotten together; give its name, {:?}",
                given.name
            );
            return Err(ErrorKind::Invalid.error(message));
        } else if !counts.have_all_ended() {
            return Err(ErrorKind::NotEnded
                .error(format!("{name:?} has not ended; wait for it, or cancel it")));
        }
        self.erase(given.serial, fleet, now);
        Ok(counts.total())
    }

    /// Removes some submissions that ended more than `keep` ago, and returns whether there were any.
    pub(crate) fn expire(&mut self, keep: Duration, fleet: &mut Fleet, now: Timestamp) -> bool {
        let mut tasks = 0;
        while let Some(&(_, serial)) =
            self.index.ended.first().filter(|(time, _)| *time + keep <= now && tasks < SLICE)
        {
            tasks += self.submissions[&serial].tasks().len();
            self.erase(serial, fleet, now);
        }
        tasks > 0
    }

    pub(super) fn erase(&mut self, serial: u64, fleet: &mut Fleet, now: Timestamp) {
        let Some(submission) = self.submissions.remove(&serial) else { return };
        self.index.remove(&submission);
        self.news.discard(submission.given().folder.clone());
        self.news.warm.extend(submission.given().request.warm.as_ref().map(|_| serial));
        self.unwritten.retain(|key| key.serial != serial);
        fleet.erase_records(LAYER, serial, now);
    }

    pub(crate) fn uses_folder(&self, folder: &Name) -> bool {
        self.index.folders.contains(folder) || self.index.shared_folders.contains(folder)
    }
}
