//! Who spent what, by the day.
//!
//! Each VM's price is shared among its running jobs by their dominant shares. The meter is fed by the same `apply` as the rest of
//! the fleet, so it needs no writes of its own, and a restart, a failover or a backup loses nothing of it.
//!
//! Money is in the unit of a pool's ledger, billionths an hour times microseconds, so that every sum is exact.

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
    /// The keys of the labels by which costs are kept.
    pub labels: Vec<Name>,
    /// For each of those keys, a team keeps the costs of this many values in a pool on one day. The rest are `other`.
    pub max_values: u32,
}

impl Default for CostSettings {
    fn default() -> Self {
        Self { labels: Vec::new(), max_values: 100 }
    }
}

/// In the currency of the prices.
fn money(amount: i128) -> f64 {
    amount as f64 / 3.6e18
}
