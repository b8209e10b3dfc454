//! The core, through its public commands.
#![allow(clippy::unwrap_used)]

mod auto;
mod bench;
mod controls;
mod cost;
mod cost_bound;
mod first_fit;
mod headroom;
mod health;
mod moves;
mod queue;
mod recorded;
mod recovery;
mod requests;
mod shadows;
mod waiting;
