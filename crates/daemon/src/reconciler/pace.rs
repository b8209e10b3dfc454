//! Two ways to slow calls down: a steady rate, and a brake for calls that keep failing.

use std::time::Duration;

use fleetfit_core::Name;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::latest::Latest;

/// A token bucket that serves in order of arrival, and pauses when the provider throttles.
pub(super) struct Pacer {
    interval: Duration,
    /// How far ahead of the steady rate a burst may get.
    lead: Duration,
    line: tokio::sync::Mutex<()>,
    state: Mutex<Pace>,
}

struct Pace {
    /// When the calls so far would have ended at the steady rate.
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

    /// Waits in line for the rate, and then for `also`. A waiter that is dropped uses no token.
    pub(super) async fn admit<T>(&self, also: impl Future<Output = T>) -> T {
        let _head = self.line.lock().await;
        while let Some(wait) = Some(self.wait()).filter(|wait| !wait.is_zero()) {
            tokio::time::sleep(wait).await;
        }
        let granted = also.await;
        let mut pace = self.state.lock();
        pace.booked_until = pace.booked_until.max(Instant::now()) + self.interval;
        granted
    }

    fn wait(&self) -> Duration {
        let (pace, now) = (self.state.lock(), Instant::now());
        (pace.booked_until - now).saturating_sub(self.lead).max(pace.paused_until - now)
    }

    /// Pauses, and then goes on with no burst. Calls that were already under way count as one.
    pub(super) fn throttled(&self, backoff: impl FnOnce(u32) -> Duration) {
        let (mut pace, now) = (self.state.lock(), Instant::now());
        if pace.paused_until <= now {
            pace.paused_until = now + backoff(pace.throttles);
            pace.booked_until = pace.paused_until + self.lead;
            pace.throttles += 1;
        }
    }

    pub(super) fn accepted(&self) {
        self.state.lock().throttles = 0;
    }
}

/// After a failure, lets one launch through in each back-off period until one succeeds.
#[derive(Default)]
pub(super) struct Brake(Latest<Option<Braking>>);

struct Braking {
    failures: u32,
    since: Instant,
    next: Instant,
    cause: Name,
}

impl Brake {
    /// Waits for leave to launch. If `give_up` comes first, returns the cause of the last failure.
    pub(super) async fn pass(
        &self,
        give_up: Instant,
        backoff: impl Fn(u32) -> Duration,
    ) -> Result<(), Name> {
        loop {
            let now = Instant::now();
            let wait = self.0.with(|braking| match braking {
                None => Ok(None),
                Some(braking) if give_up <= now => Err(braking.cause.clone()),
                Some(braking) if braking.next <= now => {
                    braking.next = now + backoff(braking.failures);
                    Ok(None)
                }
                Some(braking) => Ok(Some(braking.next.min(give_up))),
            });
            let Some(until) = wait? else { return Ok(()) };
            tokio::select! {
                biased;
                () = self.0.wait_for(|braking| braking.is_none().then_some(())) => {}
                () = sleep_until(until) => {}
            }
        }
    }

    /// Counts a failure. Calls that fail together count as one, if each says when it `began`.
    /// A VM that fails to start gives no time, since every one of those costs money.
    pub(super) fn failed(
        &self,
        began: Option<Instant>,
        cause: &str,
        backoff: impl Fn(u32) -> Duration,
    ) {
        self.0.with(|braking| {
            if braking.as_ref().zip(began).is_none_or(|(braking, began)| braking.since <= began) {
                let failures = braking.as_ref().map_or(0, |braking| braking.failures + 1);
                let since = Instant::now();
                *braking = Some(Braking {
                    failures,
                    since,
                    next: since + backoff(failures),
                    cause: cause.into(),
                });
            }
        });
    }

    pub(super) fn succeeded(&self) {
        self.0.update(|braking| *braking = None);
    }
}
