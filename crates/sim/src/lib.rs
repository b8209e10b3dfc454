//! fleetfit's workload generators and simulator.
//!
//! A simulation drives the daemon's own [`fleetfit_core::Fleet`] on the trace's clock, with a cloud
//! that never fails.

mod bounds;
pub mod generate;
mod guarantee;
mod optimum;
pub mod report;
mod run;

pub use bounds::Bounds;
pub use fleetfit_trace as trace;
pub use guarantee::guarantee;
pub use optimum::optimum;
pub use run::{Outcome, Scenario, Waiting, simulate};
