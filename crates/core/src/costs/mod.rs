//! Tracks who spent what, day by day.
//!
//! Each VM's price is shared among its running jobs. A job pays by its *dominant share*: the largest fraction that it
//! takes of any of the VM's resources. The meter is fed by the same `apply` as the rest of the fleet, so it needs no
//! writes of its own, and loses nothing in a restart, a failover or a backup.
//!
//! Money is counted in billionths an hour times microseconds, as in a pool's ledger, so that every sum is exact.

mod accounts;
mod calendar;
mod days;
mod meter;
mod report;
mod tab;

use serde::{Deserialize, Serialize};

pub use calendar::Period;
pub(crate) use days::Day;
pub(crate) use meter::{Meter, MeterRecord};
pub use report::{CostQuery, CostRows, Costs, CostsBy, Statement};

use crate::Name;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CostSettings {
    /// The keys of the job labels by which costs are broken down.
    pub labels: Vec<Name>,
    /// How many values of each label are tracked separately, for one team in one pool on one day. The cheaper values
    /// are summed as `other`.
    pub max_values: u32,
}

impl Default for CostSettings {
    fn default() -> Self {
        Self { labels: Vec::new(), max_values: 100 }
    }
}

/// Converts from the meter's exact unit to the currency of the prices.
fn money(amount: i128) -> f64 {
    amount as f64 / 3.6e18
}
