//! Checks the simulator against the bounds of Tang, Li, Ren and Cai, and against naive versions of the policies.
#![allow(clippy::unwrap_used)]

mod paper;
mod plain;
mod policies;
mod random;
