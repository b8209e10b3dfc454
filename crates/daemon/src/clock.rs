//! The daemon's time.

use std::time::{Duration, SystemTime};

use fleetfit_core::{Fleet, Timestamp};
use tokio::time::Instant;

/// A clock that is behind the last stored event by less than this is put forward without a warning.
const BEHIND: Duration = Duration::from_secs(60);
/// A warning is logged if the clock is more than this far ahead of the last stored event.
const AHEAD: Duration = Duration::from_secs(86_400);

/// The daemon's clock. It reads the wall clock once, and then follows the monotonic clock. So a jump in the system's
/// time expires nothing, and makes no cost negative.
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

    /// Reconciles this clock with a fleet's stored times, if the clock is behind them.
    ///
    /// The stored times are set back if they are known to be wrong, or if the clock is `trusted`. Otherwise the clock
    /// is put forward.
    pub(crate) fn align(self, fleet: &mut Fleet, trusted: bool) -> Self {
        let (now, stored) = (self.now(), fleet.time());
        let whole =
            |span: Duration| humantime::format_duration(Duration::from_secs(span.as_secs()));
        if stored - now > BEHIND && (trusted || fleet.leapt_over(now)) {
            tracing::warn!(by = %whole(stored - now), "an earlier run's clock was ahead; its times are set back");
            fleet.set_back(now);
        } else if stored - now > BEHIND {
            tracing::warn!(
                by = %whole(stored - now),
                "the clock is behind the last stored event, so times go on from that; if the clock is right, restart with --trust-clock"
            );
        } else if now - stored > AHEAD && !fleet.id().is_empty() {
            tracing::warn!(
                gap = %whole(now - stored),
                "the clock is far ahead of the last stored event, and the VMs are charged for the gap; if the clock is wrong, correct it and restart"
            );
        }
        if now < fleet.time() { Self::starting_at(fleet.time()) } else { self }
    }
}
