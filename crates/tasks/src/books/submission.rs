//! One submission: what was asked for, its tasks, and a tally of them.

use std::collections::BTreeSet;
use std::sync::Arc;

use fleetfit_core::{Name, Timestamp};
use serde::{Deserialize, Serialize};

use crate::store::Blob;
use crate::{Counts, Request, State, Task};

/// The most jobs that one submission keeps in its pool's queue. Its other tasks wait without a job, which costs far
/// less, and means that a later submission need not wait for all of them.
const QUEUED_JOBS: u32 = 64;

/// The part of a submission that never changes.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Submitted {
    pub(crate) serial: u64,
    /// The request's name, or else one that was made up.
    pub name: Name,
    pub created: Timestamp,
    pub request: Request,
    /// The submission's own folder in the store.
    pub(crate) folder: Name,
    pub(crate) inputs: Option<Blob>,
}

impl Submitted {
    /// The id of the task with this index, such as `sweep.7`. A task that is not in an array has just the name.
    pub(crate) fn id_of(&self, index: u32) -> String {
        match self.request.array {
            Some(_) => format!("{}.{index}", self.name),
            None => self.name.to_string(),
        }
    }

    /// Eight characters of the folder's random name, which tell this submission from any other of the same name.
    pub(super) fn tag(&self) -> &str {
        &self.folder[self.folder.len() - 8..]
    }

    /// The *exact* form of this submission's name or of one of its task ids: `id@tag`. It can never mean a later
    /// submission of the same name.
    pub fn exact(&self, id: &str) -> String {
        format!("{id}@{}", self.tag())
    }

    /// The size of the archive of the submission's inputs.
    pub fn input_bytes(&self) -> u64 {
        self.inputs.as_ref().map_or(0, |blob| blob.size)
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        let workspace = self.request.workspace.as_ref().map_or(0, |it| it.text_bytes());
        self.input_bytes() + (self.request.text_bytes() + workspace) as u64
    }
}

#[derive(Debug, PartialEq)]
pub(super) struct Submission {
    given: Arc<Submitted>,
    /// The tasks, in the order of their indices. A task's offset in this list is its *position*.
    tasks: Vec<Task>,
    counts: Counts,
    /// The positions of the tasks that need a job.
    unplaced: BTreeSet<u32>,
    jobs: u32,
    queued_jobs: u32,
    last_end: Timestamp,
}

impl Submission {
    pub(super) fn new(given: Submitted) -> Self {
        let task = |index| Task { index, ..Task::default() };
        let tasks = match &given.request.array {
            Some(indices) => indices.iter().map(task).collect(),
            None => vec![task(0)],
        };
        let (mut counts, unplaced) = (Counts::default(), (0..tasks.len() as u32).collect());
        counts.add(State::Queued, tasks.len() as i64);
        let (given, last_end) = (Arc::new(given), Timestamp::MIN);
        Self { given, tasks, counts, unplaced, jobs: 0, queued_jobs: 0, last_end }
    }

    pub(super) fn given(&self) -> &Arc<Submitted> {
        &self.given
    }

    pub(super) fn tasks(&self) -> &[Task] {
        &self.tasks
    }

    pub(super) fn counts(&self) -> Counts {
        self.counts
    }

    /// When the last of its tasks ended, once all have.
    pub(super) fn ended(&self) -> Option<Timestamp> {
        self.counts.have_all_ended().then_some(self.last_end)
    }

    /// How many more of the tasks could be given a job without exceeding `max_parallel`.
    pub(super) fn placeable(&self) -> usize {
        let most = Some(self.given.request.max_parallel).filter(|most| *most > 0);
        self.unplaced.len().min(most.unwrap_or(u32::MAX).saturating_sub(self.jobs) as usize)
    }

    /// The position of the task whose job is to be placed next, if any. Always `None` for a warm task, which only ever
    /// has the job that it began with.
    pub(super) fn next_to_place(&self) -> Option<u32> {
        let may_place = self.placeable() > 0 && self.queued_jobs < QUEUED_JOBS;
        self.unplaced.first().copied().filter(|_| may_place && self.given.request.warm.is_none())
    }

    pub(super) fn edit<T>(&mut self, position: u32, change: impl FnOnce(&mut Task) -> T) -> T {
        self.tally(position, -1);
        let result = change(&mut self.tasks[position as usize]);
        self.tally(position, 1);
        result
    }

    fn tally(&mut self, position: u32, sign: i32) {
        let task = &self.tasks[position as usize];
        self.counts.add(task.state, sign.into());
        self.last_end = self.last_end.max(task.ended.unwrap_or(Timestamp::MIN));
        match &task.job {
            Some(job) => {
                self.jobs = self.jobs.strict_add_signed(sign);
                self.queued_jobs =
                    self.queued_jobs.strict_add_signed(sign * i32::from(job.is_queued));
            }
            None if task.state.has_ended() => {}
            None if sign > 0 => _ = self.unplaced.insert(position),
            None => _ = self.unplaced.remove(&position),
        }
    }
}
