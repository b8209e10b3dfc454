//! The rule that sizes a task by what earlier tasks like it used. The daemon and the simulator both run it.
//!
//! A task *asks* for CPU and memory, is *granted* at most that, and then *uses* some of its grant. A [`History`] holds
//! the recent use of the tasks that have the same class and the same request, and computes the next grant.
//!
//! This crate is internal to fleetfit, and may change in any release.

mod history;
mod machines;
mod size;

#[doc(hidden)]
pub use {
    history::{History, Use},
    machines::Machines,
    size::Size,
};

/// After each task that ends, this many jobs at the front of the queue are given their newest size.
#[doc(hidden)]
pub const QUEUED_JOBS_TO_RESIZE: usize = 64;
