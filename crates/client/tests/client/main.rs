//! The client against a real daemon in the same process, over a connection that the tests can break.
//!
//! The tests that kill or pause a daemon's process are in the root package's `tests/binary/client.rs`.
#![allow(clippy::unwrap_used)]

mod adoption;
mod calls;
mod drains;
mod jobs;
mod options;
mod outages;
mod rig;
mod servers;
mod tasks;
