//! The *roster*: the state machine of servers. Like the state machine of tasks (`Books`), it does no I/O and is told
//! the time.
//!
//! Each lane (one kind of server in one pool) has a list of *offers*: its ready servers, best first. A claim takes the
//! first offer, and does little else. All other work is done in a *review* of one lane, which looks at the lane's
//! unclaimed servers, starts and retires some, and rebuilds the offers.

mod back_off;
mod claims;
mod configure;
mod follow;
mod lane;
mod plan;
mod review;
mod sessions;
mod status;
mod stored;
mod survey;

use std::collections::BTreeMap;

use fleetfit_core::{Event, Name, Timestamp, VmId};
use serde::{Deserialize, Serialize};

use crate::Scope;
use crate::claim::Claim;
use crate::kind::Kind;
pub use back_off::Failure;
pub(crate) use claims::Answer;
use claims::Waiters;
use lane::Lane;
use sessions::Sessions;
pub use status::{LaneStatus, Phase, ServerView};

/// Identifies a lane, by the names of its kind and its pool.
type LaneKey = (Name, Name);

#[derive(Default)]
pub struct Roster {
    kinds: BTreeMap<Name, Kind>,
    /// A lane for each pool of each kind. A lane that has left the settings stays for as long as it has servers.
    lanes: BTreeMap<LaneKey, Lane>,
    /// Every server, by the serial of its task. A server stays here for as long as its task is kept.
    members: BTreeMap<u64, Member>,
    // The fields below are not stored.
    sessions: Sessions,
    waiters: Waiters,
    /// How many unclaimed servers each VM has, of all kinds.
    unclaimed_on: BTreeMap<VmId, usize>,
    /// When this run of the daemon was first given its settings. Until then, no server is started or retired.
    began: Option<Timestamp>,
}

/// The record of one server.
#[derive(Serialize, Deserialize)]
struct Member {
    lane: LaneKey,
    build: u64,
    claim: Option<Box<Claim>>,
    /// The VM under which `Roster::unclaimed_on` counts this server.
    #[serde(skip)]
    counted_on: Option<VmId>,
    /// Whether the server was healthy, and was stopped only because it was not needed. Its log is then not kept.
    #[serde(skip)]
    is_retired: bool,
}

impl Roster {
    /// Follows the fleet's new events and the changes to tasks, and reviews each lane that is due.
    ///
    /// Call this before every commit, after `Books::settle`. If it returns true, call `Books::settle` again, and pass
    /// the resulting events to [`Roster::note`].
    pub fn settle(&mut self, events: &[Event], scope: &mut Scope) -> bool {
        if self.lanes.is_empty() && self.members.is_empty() {
            return false;
        }
        self.note(events);
        let mut has_acted = self.follow_tasks(scope);
        let due = self.lanes.iter().filter(|(_, lane)| lane.next_review() <= scope.now);
        for key in Vec::from_iter(due.map(|(key, _)| key.clone())) {
            self.review(&key, scope);
            self.serve_waiters(&key, scope);
            has_acted = true;
        }
        self.follow_tasks(scope) || has_acted
    }

    /// Schedules a review of the lanes in each pool that these events changed, since the pool's VMs may have gained
    /// room or begun to drain.
    pub fn note(&mut self, events: &[Event]) {
        let mut pools = Vec::from_iter(events.iter().filter_map(|event| event.change.pool()));
        pools.dedup();
        let changed = self.lanes.iter_mut().filter(|((_, pool), _)| pools.contains(&pool));
        changed.for_each(|(_, lane)| lane.review_soon());
    }

    /// When [`Roster::settle`] or [`Roster::tick`] next has work, if nothing else happens first.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let reviews = self.lanes.values().map(Lane::next_review).filter(|at| *at < Timestamp::MAX);
        reviews.chain(self.sessions.next_end()).min()
    }
}
