//! The limits on pending work and on history.

use fleetfit_core::Retention;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct EngineSettings {
    /// How many operations may wait for a decision or a sync to disk. Any more are refused.
    pub max_pending: u32,
    /// How many events are kept for watchers to resume from.
    pub history: u64,
    /// The fewest events between snapshots. A large fleet waits longer, so that snapshots stay a
    /// fixed share of what is written.
    pub snapshot_every: u64,
    pub retention: Retention,
    /// What to do if the clock is behind the last stored event. If true, the clock is taken to be right, and the stored
    /// times are moved back.
    pub trust_clock: bool,
}

impl Default for EngineSettings {
    fn default() -> Self {
        Self {
            max_pending: 16_384,
            history: 500_000,
            snapshot_every: 100_000,
            retention: Retention::default(),
            trust_clock: false,
        }
    }
}
