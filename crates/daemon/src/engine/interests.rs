//! Which events concern which of the watchers that have labels, so that none has to look at them all.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};

use fleetfit_core::{Change, Event, Labels, Name, PoolChange, VmEvent};

use crate::latest::Latest;

/// A watcher that falls further behind looks at every event, until it has caught up.
const MOST_PENDING: usize = 4096;

/// Each is filed under one of its labels.
#[derive(Default)]
pub(super) struct Interests(HashMap<(Name, Name), Vec<Weak<Interest>>>);

pub(crate) struct Interest(Latest<Pending>);

struct Pending {
    /// Of every event after `since` that may concern it.
    revisions: VecDeque<u64>,
    since: u64,
}

/// Which of the watchers that have labels an event is for.
pub(crate) enum Concern<'a> {
    Those(&'a Labels),
    All,
    None,
}

impl<'a> Concern<'a> {
    pub(crate) fn of(change: &'a Change) -> Self {
        match change {
            Change::Job(_, job) => Self::Those(&job.spec.labels),
            Change::Pool(_, PoolChange::Move(_, moving)) => Self::Those(&moving.job.spec.labels),
            // Its jobs get no event of their own, and their callers must hear of it.
            Change::Vm(VmEvent::Draining, _) => Self::All,
            _ => Self::None,
        }
    }
}

impl Interests {
    /// It lasts for as long as the result is held. `since` is the last revision that was told.
    pub(super) fn add(&mut self, label: (Name, Name), since: u64) -> Arc<Interest> {
        self.0.retain(|_, all| {
            all.retain(|interest| interest.strong_count() > 0);
            !all.is_empty()
        });
        let interest =
            Arc::new(Interest(Latest::new(Pending { revisions: VecDeque::new(), since })));
        self.0.entry(label).or_default().push(Arc::downgrade(&interest));
        interest
    }

    pub(super) fn tell(&self, events: &[Event]) {
        for event in events.iter().filter(|_| !self.0.is_empty()) {
            let note = |interest: &Weak<Interest>| {
                interest.upgrade().iter().for_each(|it| it.note(event.revision))
            };
            match Concern::of(&event.change) {
                Concern::Those(labels) => {
                    labels.iter().filter_map(|label| self.0.get(label)).flatten().for_each(note)
                }
                Concern::All => self.0.values().flatten().for_each(note),
                Concern::None => {}
            }
        }
    }
}

impl Interest {
    fn note(&self, revision: u64) {
        self.0.update(|pending| match pending.revisions.len() {
            MOST_PENDING => *pending = Pending { revisions: VecDeque::new(), since: revision },
            _ => pending.revisions.push_back(revision),
        });
    }

    /// Until there is something after that revision to look at.
    pub(crate) async fn wait(&self, after: u64) {
        self.0
            .wait_for(|it| (it.since > after || it.revisions.back() > Some(&after)).then_some(()))
            .await
    }

    /// Those above `after`, up to and with `until`. `None` if it does not know of them all.
    pub(crate) fn take(&self, after: u64, until: u64) -> Option<Vec<u64>> {
        self.0.with(|pending| {
            let count = (pending.since <= after)
                .then(|| pending.revisions.partition_point(|it| *it <= until))?;
            pending.since = pending.since.max(until);
            Some(pending.revisions.drain(..count).filter(|it| *it > after).collect())
        })
    }
}
