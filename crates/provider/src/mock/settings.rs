//! What the mock cloud is like, and how it misbehaves.

use std::time::Duration;

use fleetfit_core::Name;
use serde::Deserialize;

use crate::Tuning;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct MockSettings {
    #[serde(with = "humantime_serde")]
    pub start_delay: Duration,
    #[serde(with = "humantime_serde")]
    pub stop_delay: Duration,
    pub zones: Vec<Name>,
    /// Whether a repeated launch token returns the first VM.
    pub idempotent: bool,
    /// Whether a VM can be asked about by its id.
    pub finds_by_id: bool,
    /// The seed of the random faults.
    pub seed: u64,
    pub faults: Faults,
}

/// The ways in which the mock cloud misbehaves.
///
/// Each number is the probability that a fault hits one call. Each list names the VM types, zones or `type/zone` pairs
/// that have a fault, which lasts for as long as they are in the list.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Faults {
    /// Every call takes this long to reach the cloud.
    #[serde(with = "humantime_serde")]
    pub call_delay: Duration,
    /// A new VM is missing from listings for this long.
    #[serde(with = "humantime_serde")]
    pub visibility_delay: Duration,
    /// Launches find no capacity.
    pub sold_out: Vec<Name>,
    /// Launches are refused as invalid.
    pub refused: Vec<Name>,
    /// Launches are throttled.
    pub rationed: Vec<Name>,
    /// Launches have no effect, and never reply.
    pub hung: Vec<Name>,
    /// VMs never become ready.
    pub never_boot: Vec<Name>,
    /// Launches succeed, and their VMs are gone at once.
    pub die_at_launch: Vec<Name>,
    /// VMs are missing from listings.
    pub hidden: Vec<Name>,
    /// Terminations succeed, but the VMs stay.
    pub undying: Vec<Name>,
    /// Every listing fails.
    pub no_listings: bool,
    /// Every termination is denied.
    pub no_terminations: bool,
    /// No probe reaches any VM.
    pub unreachable: bool,
    /// Every VM gets the same address.
    pub reuse_addresses: bool,
    pub no_capacity: f64,
    pub throttled: f64,
    pub invalid: f64,
    /// Any call fails before it takes effect, with an unknown outcome.
    pub lost_request: f64,
    /// A launch or termination takes effect, and then fails with an unknown outcome.
    pub lost_reply: f64,
    /// A launch takes effect, and never replies.
    pub hung_launch: f64,
    pub never_ready: f64,
    /// A termination succeeds, but the VM stays.
    pub ignored_terminate: f64,
    /// A listing is cut short, and does not say so.
    pub short_listing: f64,
    /// A listing is empty.
    pub empty_listing: f64,
}

impl MockSettings {
    /// Checks the settings. The error names the key, and says what is wrong with it.
    pub fn validate(&self) -> Result<(), String> {
        let faults = &self.faults;
        let chances = [
            ("no_capacity", faults.no_capacity),
            ("throttled", faults.throttled),
            ("invalid", faults.invalid),
            ("lost_request", faults.lost_request),
            ("lost_reply", faults.lost_reply),
            ("hung_launch", faults.hung_launch),
            ("never_ready", faults.never_ready),
            ("ignored_terminate", faults.ignored_terminate),
            ("short_listing", faults.short_listing),
            ("empty_listing", faults.empty_listing),
        ];
        match chances.iter().find(|(_, chance)| !(0.0..=1.0).contains(chance)) {
            Some((key, chance)) => Err(format!("faults.{key} is {chance}; it must be from 0 to 1")),
            None => Ok(()),
        }
    }

    pub fn tuning(&self) -> Tuning {
        let usual = Tuning::default();
        let only_slow = Faults { call_delay: self.faults.call_delay, ..Faults::default() };
        let start = self.start_delay + self.faults.call_delay;
        Tuning {
            poll_interval: POLL_INTERVAL,
            max_concurrent_calls: 4096,
            calls_per_second: 1e6,
            burst: 100_000,
            start_timeout: usual.start_timeout + self.start_delay,
            visibility_timeout: self.faults.visibility_delay,
            lost_after: Duration::from_secs(2),
            starts_at_once: start < POLL_INTERVAL && self.faults == only_slow,
            ..usual
        }
    }
}

/// A VM type in a zone, as the lists of [`Faults`] name it.
#[derive(Clone, Default, PartialEq, serde::Serialize, Deserialize)]
pub(super) struct Offering {
    pub(super) vm_type: Name,
    pub(super) zone: Name,
}

impl Offering {
    pub(super) fn is_in(&self, list: &[Name]) -> bool {
        let Self { vm_type, zone } = self;
        list.iter()
            .any(|name| name == vm_type || name == zone || *name == format!("{vm_type}/{zone}"))
    }
}
