//! The core, through its public commands.
#![allow(clippy::unwrap_used)]

mod bench;
mod controls;
mod cost;
mod first_fit;
mod health;
mod moves;
mod queue;
mod recovery;
mod requests;
mod waiting;
