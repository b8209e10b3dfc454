//! Indexes that find submissions and tasks without a scan. They are not stored, but rebuilt from the records.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use fleetfit_core::{Name, Timestamp, VmId};

use super::{Submission, TaskKey};
use crate::{Counts, State};

/// Identifies a `Lane`, by its pool, priority and team. Within a pool, the higher priority sorts first.
pub(super) type LaneKey = (Name, Reverse<i32>, Name);

#[derive(Debug, Default, PartialEq)]
pub(super) struct Index {
    /// Each submission's serial, by its name. `requests` has the same by team and request id.
    pub(super) names: BTreeMap<Name, u64>,
    pub(super) requests: BTreeMap<(Name, Name), u64>,
    /// The submissions' folders in the store.
    pub(super) folders: BTreeSet<Name>,
    /// The folders of the archives that the layer above keeps for its warm tasks.
    pub(super) shared_folders: BTreeSet<Name>,
    /// Each task that has a live job, by the job's serial.
    pub(super) jobs: BTreeMap<u64, TaskKey>,
    /// The tasks that have an attempt under way on each VM.
    pub(super) on_vm: BTreeSet<(VmId, TaskKey)>,
    pub(super) lanes: BTreeMap<LaneKey, Lane>,
    /// The serials of the submissions that have ended and are not held, by when they ended.
    pub(super) ended: BTreeSet<(Timestamp, u64)>,
    pub(super) counts: Counts,
    pub(super) stored_bytes: u64,
}

/// A *lane*: the submissions that have the same pool, priority and team.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Lane {
    /// The serials of the submissions that have a job to place.
    pub(super) ready: BTreeSet<u64>,
    /// The serials of the lane's jobs that are in the pool's queue.
    pub(super) queued_jobs: BTreeSet<u64>,
}

impl Index {
    /// Adds a submission. None of its tasks may have a job yet.
    pub(super) fn add(&mut self, submission: &Submission, is_held: bool) {
        let given = submission.given();
        self.names.insert(given.name.clone(), given.serial);
        if !given.request.request_id.is_empty() {
            self.requests.insert(given.request.key(), given.serial);
        }
        self.folders.insert(given.folder.clone());
        self.counts.add(State::Queued, submission.tasks().len() as i64);
        self.stored_bytes += given.stored_bytes();
        self.file(submission, is_held);
    }

    /// Removes a submission. All of its tasks must have ended.
    pub(super) fn remove(&mut self, submission: &Submission) {
        let given = submission.given();
        self.names.remove(&given.name);
        self.requests.remove(&given.request.key());
        self.folders.remove(&given.folder);
        State::ALL
            .iter()
            .for_each(|it| self.counts.add(*it, -(submission.counts().of(*it) as i64)));
        self.stored_bytes -= given.stored_bytes();
        self.stored_bytes -= submission.tasks().iter().map(|it| it.stored_bytes()).sum::<u64>();
        self.ended.remove(&(submission.ended().unwrap_or_default(), given.serial));
    }

    /// Takes a task out of the indexes, before the task is changed.
    pub(super) fn remove_task(&mut self, submission: &Submission, position: u32) {
        let (serial, task) = (submission.given().serial, &submission.tasks()[position as usize]);
        self.counts.add(task.state, -1);
        self.stored_bytes -= task.stored_bytes();
        if let Some(job) = &task.job {
            self.jobs.remove(&job.serial);
            self.lane(submission).queued_jobs.remove(&job.serial);
        }
        task.attempt().map(|it| self.on_vm.remove(&(it.vm, TaskKey { serial, position })));
        submission.ended().map(|time| self.ended.remove(&(time, serial)));
    }

    /// Puts a task back in the indexes, after it has been changed.
    pub(super) fn add_task(&mut self, submission: &Submission, position: u32, is_held: bool) {
        let key = TaskKey { serial: submission.given().serial, position };
        let task = &submission.tasks()[position as usize];
        self.counts.add(task.state, 1);
        self.stored_bytes += task.stored_bytes();
        if let Some(job) = &task.job {
            self.jobs.insert(job.serial, key);
            self.lane(submission).queued_jobs.extend(job.is_queued.then_some(job.serial));
        }
        self.on_vm.extend(task.attempt().map(|attempt| (attempt.vm, key)));
        self.file(submission, is_held);
    }

    /// Updates the indexes of which submissions have a job to place, and which can expire.
    pub(super) fn file(&mut self, submission: &Submission, is_held: bool) {
        let (serial, lane) = (submission.given().serial, self.lane(submission));
        match submission.next_to_place().filter(|_| !is_held) {
            Some(_) => lane.ready.insert(serial),
            None => lane.ready.remove(&serial),
        };
        if *lane == Lane::default() {
            self.lanes.remove(&lane_key(submission));
        }
        self.ended.extend(submission.ended().filter(|_| !is_held).map(|time| (time, serial)));
    }

    pub(super) fn tasks_on(&self, vm: VmId) -> impl Iterator<Item = TaskKey> {
        let rest = self.on_vm.range((vm, TaskKey { serial: 0, position: 0 })..);
        rest.take_while(move |(own, _)| *own == vm).map(|(_, key)| *key)
    }

    fn lane(&mut self, submission: &Submission) -> &mut Lane {
        self.lanes.entry(lane_key(submission)).or_default()
    }
}

pub(super) fn lane_key(submission: &Submission) -> LaneKey {
    let request = &submission.given().request;
    (request.job.pool.clone(), Reverse(request.priority), request.job.team().clone())
}
