//! The way back from a run whose clock was ahead.

use super::Fleet;
use super::history::History;
use crate::inconsistent::Checked;
use crate::pool::View;
use crate::{Name, PoolChange, Timestamp};

impl Fleet {
    /// Whether `now`, which is before the last event, falls in a stretch of time that every pool
    /// passed in one leap. That leap was then the clock's mistake.
    pub fn leapt_over(&self, now: Timestamp) -> bool {
        let is_early =
            |pool: View| Some(pool.ledger.at(self.time).gap_around(now)?.is_before_founding());
        // A clock that is before the fleet's founding may just as well be behind.
        self.views().map(is_early).collect::<Option<Vec<_>>>().is_some_and(|it| it.contains(&false))
    }

    /// Makes `now` the time of the last event. Every time that the clock's mistake touched moves back
    /// with it, and what was charged for the leap is given back. Call it before [`Fleet::begin`].
    pub fn set_back(&mut self, now: Timestamp) {
        let stored = self.time;
        for pool in (0..self.pools.len()).filter(|_| now < stored) {
            self.emit_pool(pool, PoolChange::SetBack(stored), now);
        }
    }

    pub(super) fn apply_set_back(&mut self, name: &Name, stored: Timestamp) -> Checked {
        let now = self.time;
        let (pool, shift) = self.pool_mut(name)?.set_back(stored, now)?;
        *self.pool_mut(name)? = pool;
        self.by_id.take();
        let empty = History::new(self.history.retention);
        let old = std::mem::replace(&mut self.history, empty);
        for job in old.jobs {
            self.history.add_job(&if job.spec.pool == *name { shift.job(&job) } else { job });
        }
        for vm in old.vms {
            self.history.add_vm(&if vm.pool == *name { shift.vm(&vm) } else { vm });
        }
        Ok(())
    }
}
