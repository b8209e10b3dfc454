//! A *lane*: one kind of server in one pool.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Timestamp;
use serde::{Deserialize, Serialize};

use super::Failure;
use crate::kind::{Build, Kind};

/// After a refused claim, even a lane with `ready = 0` keeps one server for this long, for the caller's next try.
const REFUSAL_TERM: Duration = Duration::from_secs(60);
/// The least time between two reviews of a lane: a fixed part, and a part for each of its unclaimed servers.
const REVIEW_PAUSE: (Duration, Duration) = (Duration::from_millis(10), Duration::from_micros(20));

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Lane {
    /// The last *proven* build: one of its servers became ready in this lane, and stayed ready. The lane uses this
    /// build until a newer one is proven.
    pub(super) proven: Option<Arc<Build>>,
    /// Whether the lane has had no claim for `idle_after`. This is stored, so that a restart opens no VM for it.
    pub(super) is_idle: bool,
    /// The serials of the lane's unclaimed servers that have not ended.
    #[serde(skip)]
    pub(super) unclaimed: BTreeSet<u64>,
    /// The serials of the lane's sessions that have not ended.
    #[serde(skip)]
    pub(super) claimed: BTreeSet<u64>,
    /// The serials of the last few servers that ended unclaimed, which are kept for their logs.
    #[serde(skip)]
    pub(super) failed: BTreeSet<u64>,
    /// The last failure of each build, by the build's id.
    #[serde(skip)]
    pub(super) failures: BTreeMap<u64, Failure>,
    #[serde(skip)]
    pub(super) findings: Findings,
    #[serde(skip)]
    pub(super) tally: Tally,
    #[serde(skip)]
    times: Times,
}

/// What the last review of a lane found.
#[derive(Default)]
pub(super) struct Findings {
    /// The serials of the ready servers, in the order in which claims take them.
    pub(super) offers: VecDeque<u64>,
    pub(super) wanted: usize,
    pub(super) starting: usize,
    pub(super) outdated: usize,
    /// Whether some servers were ready before contact with their VMs was lost, and should soon be confirmed again.
    pub(super) expects_word: bool,
    pub(super) is_shut_down: bool,
    /// Why the pool would not place another server.
    pub(super) refusal: Option<String>,
}

/// Counts of a lane's claims since this daemon began to lead.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Tally {
    pub claims: u64,
    pub refused: u64,
    /// How many of the claims that were served had to wait. `waited` is their total wait.
    pub waits: u64,
    pub waited: Duration,
}

#[derive(Default)]
struct Times {
    /// When the next review is due. `None` means as soon as `earliest_review` allows.
    review: Option<Timestamp>,
    earliest_review: Timestamp,
    last_claim: Timestamp,
    refusal_end: Timestamp,
}

impl Lane {
    /// Restarts the `idle_after` clock, and asks for a review. A daemon that starts does this, since no claim could be
    /// made while none was serving.
    pub(super) fn begin(&mut self, now: Timestamp) {
        self.times.last_claim = now;
        self.review_soon();
    }

    /// Applies a kind's new settings. They wake an idle lane, so that a broken build shows at once and not at the next
    /// claim.
    pub(super) fn take_settings(
        &mut self,
        kind: &Kind,
        earlier: Option<&Arc<Build>>,
        now: Timestamp,
    ) {
        // If no build is proven yet, the earlier build becomes the fallback, provided that it serves and has not
        // failed.
        let serves = !(self.findings.offers.is_empty() && self.claimed.is_empty());
        self.proven =
            self.proven.take().or(earlier.filter(|_| serves && self.failures.is_empty()).cloned());
        // If the proven build is also the new one, take the new copy: its files may have been stored again.
        let same = kind.build.clone().filter(|new| self.is_proven(new.id));
        self.proven = same.or(self.proven.take());
        self.is_idle = false;
        self.begin(now);
    }

    pub(super) fn is_proven(&self, build: u64) -> bool {
        self.proven.as_ref().is_some_and(|proven| proven.id == build)
    }

    /// Whether a server that stays ready would end a back-off, or prove the newest build.
    pub(super) fn awaits_proof(&self, newest: Option<u64>) -> bool {
        newest.is_some_and(|build| !self.is_proven(build))
            || self.failures.values().any(|it| it.count > 0)
    }

    pub(super) fn next_review(&self) -> Timestamp {
        self.times.review.unwrap_or_default().max(self.times.earliest_review)
    }

    pub(super) fn review_soon(&mut self) {
        self.times.review = None;
    }

    /// Records that the lane was reviewed, and when the next review is due if nothing happens first.
    pub(super) fn reviewed(&mut self, now: Timestamp, next: Timestamp) {
        let pause = REVIEW_PAUSE.0 + REVIEW_PAUSE.1 * self.unclaimed.len() as u32;
        (self.times.review, self.times.earliest_review) = (Some(next), now + pause);
    }

    /// Records that a claim wanted a server here. Returns whether that woke an idle lane, in which case the caller must
    /// store the lane.
    pub(super) fn note_demand(&mut self, was_refused: bool, now: Timestamp) -> bool {
        self.begin(now);
        self.times.refusal_end = if was_refused { now + REFUSAL_TERM } else { now };
        std::mem::take(&mut self.is_idle)
    }

    /// When the lane goes idle, unless a claim comes first.
    pub(super) fn idle_at(&self, kind: &Kind) -> Timestamp {
        kind.idle_after.map_or(Timestamp::MAX, |span| self.times.last_claim + span)
    }

    pub(super) fn has_refused_lately(&self, now: Timestamp) -> bool {
        now < self.times.refusal_end
    }

    /// Whether the lane cannot provide more servers just now: its pool is shut down or refuses them, or it has none
    /// ready and they are failing.
    pub(super) fn is_stuck(&self) -> bool {
        let is_failing =
            self.findings.offers.is_empty() && self.failures.values().any(|it| it.count > 0);
        self.findings.is_shut_down || self.findings.refusal.is_some() || is_failing
    }
}
