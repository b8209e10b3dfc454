//! Tests of the core, through its public commands.
#![allow(clippy::unwrap_used)]

mod adopt;
mod auto;
mod bench;
mod controls;
mod cost;
mod cost_bound;
mod costs;
mod first_fit;
mod headroom;
mod health;
mod impatient;
mod lifetime;
mod moves;
mod ports;
mod prices;
mod queue;
mod ready;
mod recorded;
mod records;
mod recovery;
mod requests;
mod shadows;
mod teams;
mod turns;
mod waiting;
