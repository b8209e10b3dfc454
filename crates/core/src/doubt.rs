//! Offerings in doubt. An offering is a VM type in a zone; every failed start counts against its own.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Name, Timestamp};

/// The back-off doubles this many times at most.
const DOUBLINGS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// An offering that has failed, and has not succeeded since. Time alone never clears it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Doubt {
    pub vm_type: Name,
    /// Empty for a provider without zones.
    pub zone: Name,
    pub cause: Cause,
    pub reason: Name,
    /// In a row. Starts that were under way together count as one.
    pub failures: u32,
    /// When the last failure was seen.
    pub at: Timestamp,
    /// It is passed over until then. After that, one VM at a time may probe it.
    pub until: Timestamp,
    /// When the start that failed was begun.
    pub(crate) tried: Timestamp,
    /// It has failed after a launch, so only a VM that becomes ready clears it.
    pub(crate) needs_boot: bool,
}

/// How a start failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Cause {
    NoCapacity,
    /// Its launches keep being throttled.
    Throttled,
    Refused,
    /// The launch call hung or broke, and no VM has been seen.
    Unanswered,
    /// The VM went away before it was ready, or was lost or fell sick just after.
    Vanished,
    /// The VM was not ready in time.
    NotReady,
}

impl Cause {
    pub(crate) fn is_after_launch(self) -> bool {
        matches!(self, Self::Vanished | Self::NotReady)
    }
}

impl Doubt {
    /// When a job that has nowhere else to go may try it. This is the brake on a launch loop.
    pub(crate) fn pause_ends(&self) -> Timestamp {
        let pause = FIRST_PAUSE * (1 << self.failures.saturating_sub(1).min(6));
        self.until.min(self.at + pause.min(LONGEST_PAUSE))
    }
}

/// A probe costs its job the time that it takes to fail, so a slow failure is probed seldom.
pub(crate) fn back_off(retry: Duration, took: Duration, failures: u32) -> Duration {
    retry.max(took.saturating_mul(2)).saturating_mul(1 << failures.saturating_sub(1).min(DOUBLINGS))
}
