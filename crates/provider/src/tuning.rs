//! How fast to call a provider, and how long to wait before believing that a VM is missing or has failed.

use std::time::Duration;

/// The rate limits and time-outs for one provider. Each provider has its own defaults, and a pool's configuration can
/// override any of them.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// The pause between listings.
    pub poll_interval: Duration,
    /// How long to wait for a call. One that takes longer is treated as having an unknown outcome.
    pub call_timeout: Duration,
    /// How many launches of each VM type in each zone may be in progress at once. Terminations have the same limit.
    pub max_concurrent_calls: u32,
    /// How many launches may start each second. Terminations have a separate limit of the same size.
    pub calls_per_second: f64,
    /// How many calls of each kind may be made in a burst before `calls_per_second` applies.
    pub burst: u32,
    /// A VM that is not ready this long after its launch is stopped.
    pub start_timeout: Duration,
    /// How long a new VM may be missing from listings.
    pub visibility_timeout: Duration,
    /// How long a VM must be missing from every listing before it counts as lost.
    pub lost_after: Duration,
    /// The first back-off: how long a VM type in a zone is avoided after its first failure.
    pub capacity_retry: Duration,
    /// If set, a VM is ready only once this TCP port accepts a connection.
    pub ready_port: Option<u16>,
    /// Like `ready_port`, but a VM is also drained if this port later stops accepting connections.
    pub health_port: Option<u16>,
    /// Whether every VM is ready within moments, so that a waiting job gains nothing from being placed again elsewhere.
    pub starts_at_once: bool,
    /// How often to ask the cloud for spot prices. With zero, the configured prices are used.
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
