//! The way back from a run whose clock was ahead.

use std::sync::Arc;

use super::Fleet;
use super::history::History;
use crate::pool::Gap;
use crate::{Change, Name, PoolChange, Timestamp};

impl Fleet {
    /// Whether `now`, which is before the last event, falls in a stretch of time that every pool
    /// passed in one leap. That leap was then the clock's mistake.
    pub fn leapt_over(&self, now: Timestamp) -> bool {
        let gaps: Option<Vec<_>> =
            self.pools.iter().map(|pool| pool.gap_around(now, self.time)).collect();
        // A clock that is before the fleet's founding may just as well be behind.
        gaps.is_some_and(|gaps| !gaps.iter().all(Gap::is_before_founding))
    }

    /// Makes `now` the time of the last event. Every time that the clock's mistake touched moves back
    /// with it, and what was charged for the leap is given back. Call it before [`Fleet::begin`].
    pub fn set_back(&mut self, now: Timestamp) {
        let (stored, names): (_, Vec<_>) =
            (self.time, self.pools.iter().map(|it| it.spec().name.clone()).collect());
        for name in names.into_iter().filter(|_| now < stored) {
            self.emit(Change::Pool(name, PoolChange::SetBack(stored)), now);
        }
    }

    pub(super) fn apply_set_back(&mut self, name: &Name, stored: Timestamp) -> Option<()> {
        let at = self.pool_named(name)?;
        let (pool, shift) = self.pools[at].set_back(stored, self.time)?;
        self.by_id.take();
        self.pools[at] = pool;
        let empty = History::new(self.history.retention);
        let old = std::mem::replace(&mut self.history, empty);
        for job in &old.jobs {
            self.history.add_job(&if job.spec.pool == *name {
                shift.job(job)
            } else {
                job.clone()
            });
        }
        for vm in &old.vms {
            self.history.add_vm(&if vm.pool == *name {
                Arc::new(shift.vm(vm))
            } else {
                vm.clone()
            });
        }
        Some(())
    }
}
