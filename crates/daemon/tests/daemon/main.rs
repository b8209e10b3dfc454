//! The real engine and reconciler, on virtual time, against the mock cloud.
#![allow(clippy::unwrap_used)]

mod auto;
mod bill;
mod callers;
mod clock;
mod cloud;
mod controls;
mod harness;
mod lasting;
mod offerings;
mod servers;
mod sickness;
mod simulation;
mod stalls;
mod tasks;
mod world;
