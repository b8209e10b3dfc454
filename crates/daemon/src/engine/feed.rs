//! Committed events, for any number of readers at their own pace.
//!
//! The writer never waits for a reader. Recent events are in memory; a reader that has fallen
//! behind them reads the journal.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use fleetfit_core::{Event, Name};
use fleetfit_store::Journal;
use prost::bytes::Bytes;

use super::interests::{Interest, Interests};
use crate::latest::Latest;

const RECENT_EVENTS: usize = 32_768;
/// A read from memory stops at the group that takes it past this many events.
const READ_EVENTS: usize = 1000;

pub(crate) struct Feed {
    pub(crate) journal: Arc<Journal>,
    recent: Latest<Recent>,
}

#[derive(Default)]
struct Recent {
    groups: VecDeque<Arc<Group>>,
    events: usize,
    revision: u64,
    interests: Interests,
}

/// Public events with consecutive revisions. There is at least one.
pub(crate) struct Group {
    pub(crate) events: Vec<Event>,
    /// Their wire form, made by the first watcher that needs it.
    pub(crate) encoded: OnceLock<Vec<Bytes>>,
}

impl Group {
    fn new(events: Vec<Event>) -> Arc<Self> {
        Arc::new(Self { events, encoded: OnceLock::new() })
    }
}

impl Feed {
    pub(super) fn new(journal: Arc<Journal>, revision: u64) -> Self {
        let feed = Self { journal, recent: Latest::default() };
        feed.recent.with(|recent| recent.revision = revision);
        feed
    }

    pub(super) fn publish(&self, mut events: Vec<Event>) {
        events.retain(|event| event.change.is_public());
        let Some(revision) = events.last().map(|event| event.revision) else { return };
        self.recent.update(|recent| {
            recent.revision = revision;
            recent.interests.tell(&events);
            recent.events += events.len();
            recent.groups.push_back(Group::new(events));
            while recent.events > RECENT_EVENTS
                && let Some(oldest) = recent.groups.pop_front()
            {
                recent.events -= oldest.events.len();
            }
        });
    }

    /// Notes, from now on, which events are of jobs with this label.
    pub(crate) fn interest_in(&self, label: (Name, Name)) -> Arc<Interest> {
        self.recent.with(|recent| recent.interests.add(label, recent.revision))
    }

    /// Each event's group, and its place there. `None` if any is no longer in memory.
    pub(crate) fn find(&self, revisions: &[u64]) -> Option<Vec<(Arc<Group>, usize)>> {
        self.recent.with(|recent| {
            let find = |revision: &u64| {
                let group = &recent.groups[recent.group_of(*revision)?];
                Some((group.clone(), (revision - group.events[0].revision) as usize))
            };
            revisions.iter().map(find).collect()
        })
    }

    /// The last committed revision.
    pub(crate) fn revision(&self) -> u64 {
        self.recent.with(|recent| recent.revision)
    }

    /// The newest events in memory that `wanted` accepts, newest first.
    pub(crate) fn newest(&self, most: usize, wanted: impl Fn(&Event) -> bool) -> Vec<Event> {
        let groups = self.recent.with(|recent| recent.groups.clone());
        let events = groups.iter().rev().flat_map(|group| group.events.iter().rev());
        events.filter(|event| wanted(event)).take(most).cloned().collect()
    }

    /// Waits for events after a revision, and returns the next of them. The first group may begin
    /// with earlier ones.
    pub(crate) async fn read(&self, after: u64) -> fleetfit_store::Result<Vec<Arc<Group>>> {
        let newer = |recent: &mut Recent| {
            (recent.revision > after).then(|| (recent.revision, recent.after(after)))
        };
        match self.recent.wait_for(newer).await {
            (committed, groups) if groups.is_empty() => {
                Ok(vec![Group::new(self.journal.read(after, committed).await?)])
            }
            (_, groups) => Ok(groups),
        }
    }
}

impl Recent {
    fn group_of(&self, revision: u64) -> Option<usize> {
        self.groups.partition_point(|group| group.events[0].revision <= revision).checked_sub(1)
    }

    /// Empty if the next event is no longer in memory.
    fn after(&self, after: u64) -> Vec<Arc<Group>> {
        let Some(first) = self.group_of(after + 1) else { return Vec::new() };
        let mut events = 0;
        let within_limit = |group: &&Arc<Group>| {
            let before = events;
            events += group.events.len();
            before < READ_EVENTS
        };
        self.groups.range(first..).take_while(within_limit).cloned().collect()
    }
}
