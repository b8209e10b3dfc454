//! The state machine of servers. Like the books of tasks, it does no I/O and is told the time.
//!
//! A claim takes the first server that its lane has on offer, and does little else. All other work is done in
//! a *review* of one lane, which looks at its unclaimed servers, starts and retires some, and makes the offers.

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

/// The names of a kind and of a pool.
type LaneKey = (Name, Name);

#[derive(Default)]
pub struct Roster {
    kinds: BTreeMap<Name, Kind>,
    /// One for each pool of each kind, and for any other that still has servers.
    lanes: BTreeMap<LaneKey, Lane>,
    /// By the serials of their tasks. A server is here for as long as its task is kept.
    members: BTreeMap<u64, Member>,
    // The rest is not stored.
    sessions: Sessions,
    waiters: Waiters,
    /// How many unclaimed servers each VM has, of all kinds.
    unclaimed_on: BTreeMap<VmId, usize>,
    /// When this run of the daemon was first given its settings. Until then, no server starts or is retired.
    began: Option<Timestamp>,
}

/// The record of one server.
#[derive(Serialize, Deserialize)]
struct Member {
    lane: LaneKey,
    build: u64,
    claim: Option<Box<Claim>>,
    /// The VM under which `unclaimed_on` counts it.
    #[serde(skip)]
    counted_on: Option<VmId>,
    /// It was sound, and was stopped only because it was not needed. Nobody will want its log.
    #[serde(skip)]
    is_retired: bool,
}

impl Roster {
    /// Does what is due, in the light of the fleet's new events. Call it before every commit, after the books have
    /// settled. If it returns true they must settle again, and [`Roster::note`] must be told of the events of that.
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

    /// Has the lanes of each pool that has changed reviewed, since its VMs may now have room, or be draining.
    pub fn note(&mut self, events: &[Event]) {
        let mut pools = Vec::from_iter(events.iter().filter_map(|event| event.change.pool()));
        pools.dedup();
        let changed = self.lanes.iter_mut().filter(|((_, pool), _)| pools.contains(&pool));
        changed.for_each(|(_, lane)| lane.review_soon());
    }

    /// When [`Roster::settle`] or [`Roster::tick`] next has work, if nothing comes first.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let reviews = self.lanes.values().map(Lane::next_review).filter(|at| *at < Timestamp::MAX);
        reviews.chain(self.sessions.next_end()).min()
    }
}
