//! *The books*: the state machine of tasks. Like the core, it does no I/O and is told the time.
//!
//! A command changes tasks through [`Books::edit`], and may place and release jobs. The engine then calls
//! [`Books::settle`], which follows the fleet's events and writes each changed task as one record. The records go into
//! the same commit as the jobs' events. Recovery only reads the records, and decides nothing again.

mod attempts;
mod classes;
mod follow;
mod hold;
mod index;
mod news;
mod operate;
mod place;
mod read;
mod sizes;
mod stored;
mod submission;
mod submit;
mod warm;

use std::collections::{BTreeMap, BTreeSet};

use fleetfit_core::{Event, Fleet, Name, Timestamp};

use crate::{Cause, Task};
pub(crate) use attempts::{Intent, Order, Orders, Report};
use hold::Hold;
pub use hold::held_after_restore;
use index::Index;
pub(crate) use news::News;
pub use read::{Filter, Listing, Readings, Summary, TaskView};
use submission::Submission;
pub use submission::Submitted;
pub(crate) use submit::Admission;
pub use warm::WarmView;

/// The most jobs that one turn of the engine places for tasks, so that a large array does not hold up lease renewals.
const PLACES_IN_A_TURN: usize = 256;

#[derive(Default)]
pub struct Books {
    /// The submissions by serial, which is their order of arrival. Each is boxed to save memory, since the nodes of a
    /// B-tree that grows at its end stay half empty.
    submissions: BTreeMap<u64, Box<Submission>>,
    hold: Hold,
    classes: classes::Classes,
    // The fields below are not stored.
    /// The pools that size their tasks by measurement.
    measured: BTreeMap<Name, sizes::MeasuredPool>,
    index: Index,
    /// The tasks that have changed since their records were last written.
    unwritten: BTreeSet<TaskKey>,
    /// What, if anything, keeps new attempts from beginning.
    pause: place::Pause,
    /// How many attempts have ended with each cause since this daemon began to lead.
    ends: BTreeMap<Cause, u64>,
    news: News,
}

/// Identifies a task, by its submission's serial and its position in that submission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TaskKey {
    serial: u64,
    position: u32,
}

impl Books {
    /// Brings tasks and jobs into step, and moves all of the fleet's new events into `events`. Call this before every
    /// commit. With `may_place`, it also places the jobs of some waiting tasks.
    pub fn settle(
        &mut self,
        fleet: &mut Fleet,
        now: Timestamp,
        may_place: bool,
        events: &mut Vec<Event>,
    ) {
        let mut allowance = if may_place { PLACES_IN_A_TURN } else { 0 };
        loop {
            let known = events.len();
            events.extend(fleet.drain_events());
            if self.submissions.is_empty() && !self.news.has_vms() {
                return;
            }
            events[known..].iter().for_each(|event| self.follow(event, fleet));
            let placed = self.place_some(fleet, now, allowance);
            allowance -= placed;
            if placed == 0 {
                break;
            }
        }
        self.write_changes(fleet, now);
        events.extend(fleet.drain_events());
    }

    fn task(&self, key: TaskKey) -> &Task {
        &self.submissions[&key.serial].tasks()[key.position as usize]
    }

    /// Changes a task. Every change must go through here, so that the indexes stay right and whoever waits for the
    /// change is woken.
    fn edit<T>(&mut self, key: TaskKey, change: impl FnOnce(&mut Task) -> T) -> T {
        let submission = self.submissions.get_mut(&key.serial).expect("a task has a submission");
        let vm_of = |task: &Task| task.attempt().map(|attempt| attempt.vm);
        let before = vm_of(&submission.tasks()[key.position as usize]);
        self.index.remove_task(submission, key.position);
        let result = submission.edit(key.position, change);
        self.index.add_task(submission, key.position, self.hold.covers(submission.given()));
        let task = &submission.tasks()[key.position as usize];
        let after = vm_of(task);
        if before != after || task.is_cancelling {
            before.into_iter().chain(after).for_each(|vm| self.news.wake_vm(vm));
        }
        if task.state.has_ended() {
            self.news.ended(key, submission.counts().have_all_ended());
        }
        self.news.warm.extend(task.warmth.as_ref().map(|_| key.serial));
        self.unwritten.insert(key);
        result
    }
}
