//! Committed events, for any number of readers at their own pace.
//!
//! The writer never waits for a reader. Recent events are in memory; a reader that has fallen
//! behind them reads the journal.

use std::collections::VecDeque;
use std::sync::Arc;

use fleetfit_core::{Event, Name};
use fleetfit_store::Journal;

use super::group::{Drained, Group};
use super::interests::{Drains, Interest, Interests};
use crate::latest::Latest;

const RECENT_EVENTS: usize = 32_768;
/// A read from memory stops at the group that takes it past this many events.
const READ_EVENTS: usize = 1000;
/// The most events that one call to `Feed::find` returns.
const FOUND_EVENTS: usize = 512;
/// How many reads of the journal are cached, for other readers that are equally far behind.
const OLDER_GROUPS: usize = 16;

/// An event, as its group and its index in that group.
type Found = (Arc<Group>, usize);

pub(crate) struct Feed {
    pub(crate) journal: Arc<Journal>,
    recent: Latest<Recent>,
    /// The latest reads of the journal. The lock is held during a read, so that two readers never make the same one.
    older: tokio::sync::Mutex<VecDeque<Arc<Group>>>,
}

#[derive(Default)]
struct Recent {
    groups: VecDeque<Arc<Group>>,
    events: usize,
    revision: u64,
    interests: Interests,
    /// The revisions of the drain events in `groups`. `last_trimmed_drain` is that of the last drain before them.
    drains: VecDeque<u64>,
    last_trimmed_drain: u64,
}

impl Feed {
    pub(super) fn new(journal: Arc<Journal>, revision: u64) -> Self {
        let feed = Self { journal, recent: Latest::default(), older: Default::default() };
        feed.recent.with(|recent| recent.revision = revision);
        feed
    }

    pub(super) fn publish(&self, mut events: Vec<Event>, drained: Drained) {
        events.retain(|event| event.change.is_public());
        let Some(revision) = events.last().map(|event| event.revision) else { return };
        let last_drain = drained.keys().next_back().copied();
        self.recent.update(|recent| {
            recent.drains.extend(drained.keys());
            let group = Group::new(events, Some(drained));
            recent.revision = revision;
            recent.interests.tell(&group, last_drain);
            recent.events += group.events.len();
            recent.groups.push_back(group);
            recent.trim();
        });
    }

    /// Starts recording which events are about jobs with this label.
    pub(crate) fn interest_in(&self, label: (Name, Name), drains: Drains) -> Arc<Interest> {
        self.recent.with(|recent| recent.interests.add(label, drains, recent.revision))
    }

    /// Finds the next events after a revision that may concern an interest. Also returns a revision up to which no
    /// other events do. `None` if the events are not all indexed and in memory, in which case use `read`.
    pub(crate) fn find(&self, interest: &Interest, after: u64) -> Option<(Vec<Found>, u64)> {
        self.recent.with(|recent| {
            let mut revisions = interest.after(after, FOUND_EVENTS)?;
            if interest.drains == Drains::All {
                let first = recent.drains.partition_point(|revision| *revision <= after);
                let drains =
                    (recent.last_trimmed_drain <= after).then(|| recent.drains.range(first..))?;
                revisions.extend(drains.take(FOUND_EVENTS));
                revisions.sort_unstable();
                revisions.truncate(FOUND_EVENTS);
            }
            let until = revisions.get(FOUND_EVENTS - 1).copied().unwrap_or(recent.revision);
            let find = |revision| {
                let group = &recent.groups[recent.group_of(revision)?];
                Some((group.clone(), group.place_of(revision)?))
            };
            Some((revisions.into_iter().map(find).collect::<Option<_>>()?, until))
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

    /// Waits for events after a revision, and returns the next groups of them. The first group may begin with earlier
    /// events.
    pub(crate) async fn read(&self, after: u64) -> fleetfit_store::Result<Vec<Arc<Group>>> {
        let newer = |recent: &mut Recent| {
            (recent.revision > after).then(|| (recent.revision, recent.after(after)))
        };
        match self.recent.wait_for(newer).await {
            (committed, groups) if groups.is_empty() => {
                Ok(vec![self.read_older(after, committed).await?])
            }
            (_, groups) => Ok(groups),
        }
    }

    async fn read_older(&self, after: u64, committed: u64) -> fleetfit_store::Result<Arc<Group>> {
        let mut older = self.older.lock().await;
        let known = older.iter().find(|group| group.place_of(after + 1).is_some());
        if let Some(group) = known.filter(|_| after >= self.journal.floor()) {
            return Ok(group.clone());
        }
        let group = Group::new(self.journal.read(after, committed).await?, None);
        older.truncate(OLDER_GROUPS - 1);
        older.push_front(group.clone());
        Ok(group)
    }
}

impl Recent {
    fn trim(&mut self) {
        while self.events > RECENT_EVENTS
            && let Some(oldest) = self.groups.pop_front()
        {
            self.events -= oldest.events.len();
            while let Some(drain) = self.drains.pop_front_if(|it| oldest.place_of(*it).is_some()) {
                self.last_trimmed_drain = drain;
            }
        }
    }

    fn group_of(&self, revision: u64) -> Option<usize> {
        self.groups.partition_point(|group| group.events[0].revision <= revision).checked_sub(1)
    }

    /// The next groups after a revision. Empty if the next event has been dropped from memory.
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
