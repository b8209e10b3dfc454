//! The simulator, against the paper and against plain scans.
#![allow(clippy::unwrap_used)]

mod paper;
mod plain;
mod policies;
mod random;
