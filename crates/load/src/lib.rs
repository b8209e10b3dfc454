//! fleetfit's load generator. [`drive`] times any kind of call, so that other servers can be
//! measured by the same client; [`Jobs`] is the daemon's own workload.

mod drive;
mod held;
mod jobs;
mod mix;

pub use drive::{Caller, Measured, Pace, Reply, drive};
pub use held::HeldJobs;
pub use jobs::Jobs;

/// Whether the daemon refused a call because it was overloaded, in which case the call had no effect.
pub fn is_overload(status: &tonic::Status) -> bool {
    fleetfit_client::Error::from(status.clone()).is_overload()
}
