//! An index of which events concern which watchers, so that a watcher that filters by labels need not look at every
//! event. Each such watcher has an *interest*.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};

use fleetfit_core::{Change, Labels, Name, PoolChange, VmEvent};

use super::Group;
use crate::latest::Latest;

/// The most revisions that an interest remembers. A watcher that falls further behind looks at every event, until it
/// has caught up.
const MOST_PENDING: usize = 4096;

/// Every interest, indexed under one of its watcher's labels.
#[derive(Default)]
pub(super) struct Interests(HashMap<(Name, Name), Vec<Weak<Interest>>>);

pub(crate) struct Interest {
    pub(super) drains: Drains,
    pending: Latest<Pending>,
}

/// Which drains a watcher with labels hears of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Drains {
    /// Every drain. The feed keeps one list of them for all such watchers.
    All,
    /// Only drains of the VMs that the watcher's jobs are on, or are moving to.
    Own,
}

struct Pending {
    /// The revision of every event after `since` that may concern the watcher.
    revisions: VecDeque<u64>,
    since: u64,
    /// The last revision that may concern the watcher, including drains.
    newest: u64,
}

/// Which of the watchers that have labels an event is for.
pub(crate) enum Concern<'a> {
    /// The watchers that match a job's labels, or the labels that the job had before it was adopted.
    Jobs([Option<&'a Labels>; 2]),
    /// A VM has begun to drain. Its jobs get no event of their own, so their watchers must get this one.
    Drain,
    None,
}

impl<'a> Concern<'a> {
    pub(crate) fn of(change: &'a Change) -> Self {
        match change {
            Change::Job(_, job) => Self::Jobs([Some(&job.spec.labels), None]),
            Change::Pool(_, PoolChange::Move(_, it)) => {
                Self::Jobs([Some(&it.job.spec.labels), None])
            }
            Change::Pool(_, PoolChange::Adopted(job, earlier)) => {
                Self::Jobs([Some(&job.spec.labels), Some(earlier)])
            }
            Change::Vm(VmEvent::Draining, _) => Self::Drain,
            _ => Self::None,
        }
    }
}

impl Interests {
    /// Adds an interest, which lasts until the result is dropped. `since` is the last revision that was passed to
    /// `tell`.
    pub(super) fn add(&mut self, label: (Name, Name), drains: Drains, since: u64) -> Arc<Interest> {
        self.0.retain(|_, all| {
            all.retain(|interest| interest.strong_count() > 0);
            !all.is_empty()
        });
        let pending = Latest::new(Pending { revisions: VecDeque::new(), since, newest: since });
        let interest = Arc::new(Interest { drains, pending });
        self.0.entry(label).or_default().push(Arc::downgrade(&interest));
        interest
    }

    /// Adds a new group's events to the interests that they concern. `last_drain` is the revision of the group's last
    /// drain, if it has any.
    pub(super) fn tell(&self, group: &Group, last_drain: Option<u64>) {
        for event in group.events.iter().filter(|_| !self.0.is_empty()) {
            let note = |interest: Arc<Interest>| interest.note(event.revision);
            match Concern::of(&event.change) {
                Concern::Jobs(labels) => self.of(labels.into_iter().flatten()).for_each(note),
                Concern::Drain => {
                    let concerned = self.of(group.labels_drained_at(event.revision).iter());
                    concerned.filter(|it| it.drains == Drains::Own).for_each(note);
                }
                Concern::None => {}
            }
        }
        if let Some(revision) = last_drain {
            let all = self.0.values().flatten().filter_map(Weak::upgrade);
            for interest in all.filter(|it| it.drains == Drains::All) {
                interest.pending.update(|it| it.newest = it.newest.max(revision));
            }
        }
    }

    fn of<'a>(
        &self,
        jobs: impl Iterator<Item = &'a Labels>,
    ) -> impl Iterator<Item = Arc<Interest>> {
        let filed = jobs.flat_map(Labels::iter).filter_map(|label| self.0.get(label));
        filed.flatten().filter_map(Weak::upgrade)
    }
}

impl Interest {
    fn note(&self, revision: u64) {
        self.pending.update(|pending| {
            if pending.revisions.len() == MOST_PENDING {
                (pending.revisions, pending.since) = (VecDeque::new(), revision);
            } else if pending.newest < revision {
                pending.revisions.push_back(revision);
            }
            pending.newest = revision;
        });
    }

    /// Waits until an event after this revision may concern the watcher.
    pub(crate) async fn wait(&self, after: u64) {
        self.pending.wait_for(|it| (it.newest > after).then_some(())).await
    }

    /// Forgets the revisions up to `after`, and returns at most `most` of the rest. `None` if some revisions after
    /// `after` were not recorded.
    pub(super) fn after(&self, after: u64, most: usize) -> Option<Vec<u64>> {
        self.pending.with(|pending| {
            pending.revisions.drain(..pending.revisions.partition_point(|it| *it <= after));
            (pending.since <= after).then(|| pending.revisions.iter().take(most).copied().collect())
        })
    }
}
