//! What a pool does by itself: it keeps headroom, closes empty VMs, and replaces outdated ones.

mod activity;
mod backlog;
pub(crate) mod closing;
pub(crate) mod headroom;
pub(crate) mod schedule;

pub(crate) use activity::Activity;
pub(crate) use backlog::{Backlog, Step};
