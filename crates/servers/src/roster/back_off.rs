//! The failures of one build's unclaimed servers in one lane, and the pause that they call for.

use std::time::Duration;

use fleetfit_core::{Name, Timestamp};

/// The pause doubles with each failure in a row, from one second up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// The server that failed last. Its log is kept for a while.
    pub task_id: Name,
    pub reason: Name,
    pub time: Timestamp,
    /// How many have failed in a row, or zero if one has worked since. Those that started together count as one.
    pub count: u32,
}

impl Failure {
    /// The failure of a server that was created at `created`, after the `earlier` ones.
    pub(super) fn after(
        earlier: Option<&Self>,
        (task_id, created): (&Name, Timestamp),
        reason: &str,
        now: Timestamp,
    ) -> Self {
        let count = earlier.map_or(0, |it| it.count + u32::from(created > it.time)).max(1);
        Self { task_id: task_id.clone(), reason: reason.into(), time: now, count }
    }

    /// No server of its build starts before this time.
    pub fn pause_end(&self) -> Timestamp {
        let pause = |doublings: u32| Duration::from_secs(1 << doublings.min(16)).min(LONGEST_PAUSE);
        self.time + self.count.checked_sub(1).map(pause).unwrap_or_default()
    }
}
