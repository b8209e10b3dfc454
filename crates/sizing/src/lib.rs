//! The rule that sizes a task by what earlier tasks like it used. The daemon and the simulator both run it.
//!
//! A task *asks* for CPU and memory, is *granted* at most that, and then *uses* some of its grant. A
//! [`History`] holds the recent use of one class of tasks with one request, and gives the next grant.
//!
//! This crate is a part of fleetfit's insides, and may change in any release.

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
