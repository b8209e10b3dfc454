//! The daemon's time.

use std::time::SystemTime;

use fleetfit_core::Timestamp;
use tokio::time::Instant;

/// Reads the wall clock once, and then follows the monotonic clock, so that a step of the system's
/// time expires nothing and no cost goes negative.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: Timestamp,
    started: Instant,
}

impl Clock {
    pub fn system() -> Self {
        Self::starting_at(
            Timestamp::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        )
    }

    pub fn starting_at(start: Timestamp) -> Self {
        Self { start, started: Instant::now() }
    }

    pub fn now(&self) -> Timestamp {
        self.start + self.started.elapsed()
    }

    /// This clock, put forward if the wall clock has gone back since `stored` was written.
    pub(crate) fn not_before(self, stored: Timestamp) -> Self {
        if self.now() < stored { Self::starting_at(stored) } else { self }
    }
}
