//! Holds calls to a steady rate.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A token bucket that serves in order of arrival, and pauses when the provider throttles.
pub(super) struct Pacer {
    interval: Duration,
    /// How far ahead of the steady rate a burst may get.
    lead: Duration,
    line: tokio::sync::Mutex<()>,
    state: Mutex<Pace>,
}

struct Pace {
    /// When the calls admitted so far would have ended, had they run at the steady rate.
    booked_until: Instant,
    paused_until: Instant,
    throttles: u32,
}

impl Pacer {
    pub(super) fn new(per_second: f64, burst: u32) -> Self {
        let (interval, now) = (Duration::from_secs_f64(1.0 / per_second), Instant::now());
        let state = Mutex::new(Pace { booked_until: now, paused_until: now, throttles: 0 });
        Self { interval, lead: interval * burst.saturating_sub(1), line: Default::default(), state }
    }

    /// Waits in order of arrival until the rate allows another call. A waiter that is dropped uses no token.
    pub(super) async fn admit(&self) {
        let _head = self.line.lock().await;
        while let Some(wait) = Some(self.wait()).filter(|wait| !wait.is_zero()) {
            tokio::time::sleep(wait).await;
        }
        let mut pace = self.state.lock();
        pace.booked_until = pace.booked_until.max(Instant::now()) + self.interval;
    }

    fn wait(&self) -> Duration {
        let (pace, now) = (self.state.lock(), Instant::now());
        (pace.booked_until - now).saturating_sub(self.lead).max(pace.paused_until - now)
    }

    /// Pauses all calls after the provider has throttled one, and then resumes with no burst. Throttled calls that were
    /// under way together cause only one pause.
    pub(super) fn throttled(&self, backoff: impl FnOnce(u32) -> Duration) {
        let (mut pace, now) = (self.state.lock(), Instant::now());
        if pace.paused_until <= now {
            pace.paused_until = now + backoff(pace.throttles);
            pace.booked_until = pace.paused_until + self.lead;
            pace.throttles += 1;
        }
    }

    /// How many pauses there have been since a call was accepted.
    pub(super) fn throttles(&self) -> u32 {
        self.state.lock().throttles
    }

    pub(super) fn accepted(&self) {
        self.state.lock().throttles = 0;
    }
}
