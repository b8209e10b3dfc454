//! The record of failed VM starts, and the back-off that follows them.
//!
//! An *offering* is a VM type in a zone. A failed start puts its offering *in doubt*: the pool prefers other offerings
//! until a VM of this one has started.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Name, Timestamp};

/// The back-off doubles this many times at most.
const DOUBLINGS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Records that an offering (a VM type in a zone) has failed to start a VM, and has not succeeded since. Only a success
/// clears a doubt; time alone never does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Doubt {
    pub vm_type: Name,
    /// Empty for a provider without zones.
    pub zone: Name,
    pub cause: Cause,
    pub reason: Name,
    /// The number of failed starts in a row. Starts that were under way together count as one.
    pub failures: u32,
    /// When the last failure was seen.
    pub at: Timestamp,
    /// When the back-off ends. After that, one VM at a time may be launched as a *probe*, to test the offering.
    pub until: Timestamp,
    /// When the launch call of the failed start was made.
    pub(crate) tried: Timestamp,
    /// Whether a VM failed after its launch was accepted. If so, only a VM that becomes ready clears the doubt.
    pub(crate) needs_boot: bool,
}

/// How a start failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Cause {
    NoCapacity,
    /// The provider keeps throttling the launch calls.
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
    /// When a job that has nowhere else to go may try this offering again. The pause stops a tight loop of launches.
    pub(crate) fn pause_ends(&self) -> Timestamp {
        let pause = FIRST_PAUSE * (1 << self.failures.saturating_sub(1).min(6));
        self.until.min(self.at + pause.min(LONGEST_PAUSE))
    }
}

/// How long to avoid an offering after `failures` failed starts in a row, of which the last one `took` this long.
///
/// A failed probe delays its job by the time that the failure takes, so an offering that fails slowly is probed less
/// often.
pub(crate) fn back_off(retry: Duration, took: Duration, failures: u32) -> Duration {
    retry.max(took.saturating_mul(2)).saturating_mul(1 << failures.saturating_sub(1).min(DOUBLINGS))
}
