//! How hard to drive a provider, and how long to doubt what it shows.

use std::time::Duration;

/// Each provider has its own defaults, and a pool's configuration can override any of them.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// The pause between listings.
    pub poll_interval: Duration,
    /// A call that takes longer has an unknown outcome.
    pub call_timeout: Duration,
    /// Launches at once of each VM type in each zone, and likewise terminations.
    pub max_concurrent_calls: u32,
    /// Launches a second, and likewise terminations.
    pub calls_per_second: f64,
    /// Calls of each kind that may be made at once before that rate applies.
    pub burst: u32,
    /// A VM that is not ready this long after its launch is stopped.
    pub start_timeout: Duration,
    /// How long a new VM may be missing from listings.
    pub visibility_timeout: Duration,
    /// How long a VM must be missing from every listing to be lost.
    pub lost_after: Duration,
    /// How long a VM type in a zone is passed over after its first failure.
    pub capacity_retry: Duration,
    /// If set, a VM is ready only once this TCP port accepts a connection.
    pub ready_port: Option<u16>,
    /// The same, and a VM drains if this port later stops accepting them.
    pub health_port: Option<u16>,
    /// Whether every VM is ready within moments, so that a waiting job gains nothing by moving.
    pub starts_at_once: bool,
    /// Between questions about spot prices. Zero keeps to the prices of the settings.
    pub spot_price_interval: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            poll_interval: Duration::from_secs(5),
            call_timeout: Duration::from_secs(60),
            max_concurrent_calls: 8,
            calls_per_second: 10.0,
            burst: 20,
            start_timeout: Duration::from_secs(600),
            visibility_timeout: Duration::from_secs(30),
            lost_after: Duration::from_secs(30),
            capacity_retry: Duration::from_secs(60),
            ready_port: None,
            health_port: None,
            starts_at_once: false,
            spot_price_interval: Duration::ZERO,
        }
    }
}
