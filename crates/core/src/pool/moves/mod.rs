//! Moves of running jobs: which jobs to ask to move, and what each move under way needs next.

pub(super) mod consolidate;
pub(super) mod progress;
mod replace;
mod under_way;

pub(crate) use under_way::Moves;
