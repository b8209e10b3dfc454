//! What a pool has used and spent, and the instances that it pays for beside its own VMs.

mod gaps;
mod ledger;
mod strays;
mod team_loads;
mod usage;

pub(crate) use ledger::Ledger;
pub(crate) use strays::Strays;
pub(crate) use team_loads::TeamLoads;
pub use usage::Usage;
