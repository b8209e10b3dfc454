//! Whether a pool is in service and in use, which decides whether it wants headroom.

use crate::Timestamp;

#[derive(Debug)]
pub(crate) struct Activity {
    is_shut_down: bool,
    is_forced: bool,
    idle_since: Timestamp,
    headroom_review: Timestamp,
}

impl Activity {
    pub(crate) fn new(is_shut_down: bool, is_forced: bool, idle_since: Timestamp) -> Self {
        Self { is_shut_down, is_forced, idle_since, headroom_review: Timestamp::MIN }
    }

    pub(crate) fn is_shut_down(&self) -> bool {
        self.is_shut_down
    }

    /// Whether the pool is shut down by force.
    pub(crate) fn is_forced(&self) -> bool {
        self.is_forced
    }

    pub(crate) fn force(&mut self) {
        self.is_forced = true;
    }

    /// When a job of the pool last ended, or else when the pool was made or resumed.
    pub(crate) fn idle_since(&self) -> Timestamp {
        self.idle_since
    }

    /// When to consider again whether another VM type would give the headroom for less.
    pub(crate) fn headroom_review(&self) -> Timestamp {
        self.headroom_review
    }

    pub(crate) fn set_shut_down(&mut self, is_shut_down: bool, now: Timestamp) {
        (self.is_shut_down, self.is_forced) = (is_shut_down, false);
        self.idle_since = if is_shut_down { self.idle_since } else { now };
    }

    pub(crate) fn job_ended(&mut self, now: Timestamp) {
        self.idle_since = now;
    }

    pub(crate) fn review_headroom_at(&mut self, time: Timestamp) {
        self.headroom_review = time;
    }
}
