//! The failures of one build's unclaimed servers in one lane, and the back-off that follows from them.

use std::time::Duration;

use fleetfit_core::{Name, Timestamp};

/// The longest back-off. The back-off starts at one second, and doubles with each failure in a row.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// The task id of the server that failed last. Its log is kept for a while.
    pub task_id: Name,
    pub reason: Name,
    pub time: Timestamp,
    /// How many servers have failed in a row, or zero if one has worked since. Servers that started together count as
    /// one.
    pub count: u32,
}

impl Failure {
    /// Records the failure of a server that was created at `created`. `earlier` is the build's previous failure.
    pub(super) fn after(
        earlier: Option<&Self>,
        (task_id, created): (&Name, Timestamp),
        reason: &str,
        now: Timestamp,
    ) -> Self {
        let count = earlier.map_or(0, |it| it.count + u32::from(created > it.time)).max(1);
        Self { task_id: task_id.clone(), reason: reason.into(), time: now, count }
    }

    /// When the back-off ends. No server of this build starts before then.
    pub fn pause_end(&self) -> Timestamp {
        let pause = |doublings: u32| Duration::from_secs(1 << doublings.min(16)).min(LONGEST_PAUSE);
        self.time + self.count.checked_sub(1).map(pause).unwrap_or_default()
    }
}
