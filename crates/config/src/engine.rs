//! The limits on pending work and on history.

use fleetfit_core::Retention;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct EngineSettings {
    /// Operations that may wait for a decision or a sync. More are refused.
    pub max_pending: u32,
    /// Events kept for watchers to resume from.
    pub history: u64,
    /// The fewest events between snapshots. A large fleet waits longer, so that snapshots stay a
    /// fixed share of what is written.
    pub snapshot_every: u64,
    pub retention: Retention,
    /// If the clock is behind the last stored event, the clock is right, and the stored times are set back.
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
