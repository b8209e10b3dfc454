//! `fleetfit doctor`: finds out whether a pool would work, with no daemon.
//!
//! The *checks* only ask questions. A *trial* launches one VM, runs a command there, and stops it.
//!
//! This crate is internal to fleetfit, and may change in any release.

mod checks;
mod report;
mod trial;

#[doc(hidden)]
pub use {
    checks::Checks,
    fleetfit_provider::exam::{Finding, Outcome},
    report::{Line, Report},
    trial::{Trial, name_earlier_trials, stop_earlier_trials},
};
