//! Work is measured in *visits*: a visit is one look at a VM or a job. Unlike time, the count of visits is the same on
//! every run. So it can decide where chores break off, and tests can check it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A count that readers can add to through a shared reference.
#[derive(Debug, Default)]
pub(crate) struct Visits(AtomicU64);

impl Visits {
    pub(crate) fn add(&self, count: usize) {
        // Only one thread decides at a time, so this need not be an atomic addition, which is far slower.
        self.0.store(self.total() + count as u64, Relaxed);
    }

    pub(crate) fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A clone starts at zero, and counts its own visits.
impl Clone for Visits {
    fn clone(&self) -> Self {
        Self::default()
    }
}
