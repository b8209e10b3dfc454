//! What a pool does by itself: it keeps headroom, closes empty VMs, and replaces outdated ones.

mod activity;
mod backlog;
pub(crate) mod closing;
pub(crate) mod headroom;
pub(crate) mod schedule;
mod turned_away;

pub(crate) use activity::Activity;
pub(crate) use backlog::{Backlog, Step};
pub(crate) use turned_away::{TurnedAway, room_for};
