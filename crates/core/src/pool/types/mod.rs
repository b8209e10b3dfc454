//! VM types and their prices: which types suit a job, and what each would cost.

mod catalog;
pub(super) mod expected_cost;
pub(super) mod expensive;
pub(crate) mod market;
mod misfit;
mod trial;

pub(crate) use catalog::Catalog;
pub(crate) use misfit::misfit;
