//! Work is measured in *visits*: each look at one VM or one job is one. Unlike time, that count is the
//! same on every run, so it can decide where a turn ends, and tests can check it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A count that readers can add to through a shared reference.
#[derive(Debug, Default)]
pub(crate) struct Visits(AtomicU64);

impl Visits {
    pub(crate) fn add(&self, count: usize) {
        // One thread decides at a time, so this need not be one indivisible step, which is far slower.
        self.0.store(self.total() + count as u64, Relaxed);
    }

    pub(crate) fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A copy counts its own visits.
impl Clone for Visits {
    fn clone(&self) -> Self {
        Self::default()
    }
}
