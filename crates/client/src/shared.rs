//! What all of one client's tasks use.

use std::time::Duration;

use tokio::time::Instant;

use crate::calls::Calls;
use crate::tracker::Tracker;

pub(crate) struct Shared {
    pub(crate) calls: Calls,
    pub(crate) tracker: Tracker,
    pub(crate) patience: Duration,
    began: Instant,
}

impl Shared {
    pub(crate) fn new(calls: Calls, patience: Duration) -> Self {
        Self { calls, tracker: Tracker::new(), patience, began: Instant::now() }
    }

    /// Jobs with one period share their beats, and so their renewals share a call.
    pub(crate) fn next_beat(&self, period: Duration) -> Instant {
        let beats = self.began.elapsed().div_duration_f64(period).floor() + 1.0;
        self.began + period.mul_f64(beats)
    }
}
