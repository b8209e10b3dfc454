//! Finds out whether a launch of unknown outcome made an instance.
//!
//! Meanwhile nothing else is launched for that VM, and it goes on counting towards limits, but its jobs need not wait
//! for the answer.

use fleetfit_core::{Cause, Launch, Vm};
use fleetfit_provider::ErrorKind;
use tokio::time::Instant;

use super::{Step, VmTask};
use crate::reconciler::listing::Absence;

/// How many times an idempotent launch is repeated without an answer, before only listings are used. The launch is
/// repeated even for a VM that has closed, since only its token can find an instance that listings miss.
const MAX_REPLAYS: u32 = 5;

/// A launch call whose outcome is unknown.
pub(super) struct Silence {
    pub(super) reason: String,
    /// Whether the call timed out, in which case a repeat probably will too.
    pub(super) hung: bool,
}

impl VmTask {
    /// Waits until the launch's outcome is known. `silence` is `None` if a restart cut the call off, which is not held
    /// against the VM's type and zone.
    pub(super) async fn settle(&mut self, vm: &Vm, mut silence: Option<Silence>) -> Step {
        let shared = self.shared.clone();
        let (calls, attempt) = (&shared.calls, vm.attempt.as_ref().expect("a call was begun"));
        let deadline = shared.instant(attempt.at + calls.tuning.start_timeout);
        let since = Instant::now();
        let (mut looked, mut absence) = (Some(since), Absence::default());
        let mut replays_left = if calls.provider.is_idempotent() { MAX_REPLAYS } else { 0 };
        let (mut tries, mut next_replay, mut was_refused, mut blamed) =
            (0, Instant::now(), false, false);
        loop {
            let listing = shared.listings.next(&mut looked).await;
            if let Some(instance) = listing.best_of(self.id) {
                return self.accept(instance.clone()).await;
            } else if listing.succeeded {
                absence.extend(&listing);
            }
            // While listings fail, only repeating the launch with its token can tell.
            let wanted = replays_left > 0 || (calls.provider.is_idempotent() && !listing.succeeded);
            let blame_first = !blamed && silence.as_ref().is_some_and(|silence| silence.hung);
            if wanted
                && !blame_first
                && next_replay <= Instant::now()
                && shared.report.gate.is_open()
            {
                let turn = self.launch_turn(vm, &attempt.zone).await;
                let began = *self.launched.insert(Instant::now());
                // A launch with the same token either makes the instance or returns it, so a refusal means that there
                // is none.
                match calls.launch(turn, vm).await {
                    Ok(instance) => return self.accept(instance).await,
                    Err(error) if error.kind == ErrorKind::Throttled => {
                        if since.elapsed() > calls.tuning.start_timeout {
                            replays_left = 0;
                        }
                    }
                    Err(error) if error.kind == ErrorKind::Unknown => {
                        let hung = began.elapsed() >= calls.tuning.call_timeout;
                        replays_left =
                            replays_left.saturating_sub(if hung { MAX_REPLAYS } else { 1 });
                        (looked, absence, was_refused) =
                            (Some(Instant::now()), Absence::default(), false);
                        silence = Some(Silence { reason: error.message, hung });
                    }
                    // Bad credentials say nothing about the token, and would fail the next listing too. So only a
                    // second such refusal is believed.
                    Err(error) if error.kind == ErrorKind::Invalid && !was_refused => {
                        was_refused = true
                    }
                    Err(refusal) => return self.refused(vm, refusal).await,
                }
                next_replay = Instant::now() + calls.backoff(tries);
                tries += 1;
            }
            let reason = match (&silence, vm.reason.as_str()) {
                (Some(silence), _) => silence.reason.clone(),
                (None, "") => "a launch was interrupted, and no VM came of it".into(),
                (None, earlier) => earlier.into(),
            };
            if silence.is_some() && !std::mem::replace(&mut blamed, true) {
                let reason = reason.clone();
                self.report(move |fleet, id, now| {
                    fleet.offering_failed(id, Cause::Unanswered, &reason, now)
                })
                .await?;
            }
            // Give the attempt up. If its instance does turn up later, it is adopted by this VM, or else becomes a
            // stray.
            if absence.looks >= 2
                && absence.span >= calls.tuning.visibility_timeout
                && replays_left == 0
            {
                return self
                    .report(move |fleet, id, now| {
                        fleet.launch_failed(id, Launch::Pending, &reason, now)
                    })
                    .await;
            }
            if self.is_open()
                && !self.is_held()
                && Instant::now() > deadline
                && shared.report.gate.is_open()
            {
                self.give_up(reason).await?;
            }
        }
    }
}
