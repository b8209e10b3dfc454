//! What a pool does by itself: it keeps headroom, closes empty VMs, and replaces outdated ones.

mod activity;
pub(crate) mod closing;
pub(crate) mod headroom;
pub(crate) mod schedule;

pub(crate) use activity::Activity;
