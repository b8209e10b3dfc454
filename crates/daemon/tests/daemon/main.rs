//! The real engine and reconciler, on virtual time, against the mock cloud.
#![allow(clippy::unwrap_used)]

mod cloud;
mod controls;
mod harness;
mod simulation;
mod world;
