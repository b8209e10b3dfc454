//! Recovers from a run whose clock was ahead, by moving the stored times back.

use super::Fleet;
use super::history::History;
use crate::inconsistent::Checked;
use crate::pool::View;
use crate::{Name, PoolChange, Timestamp};

impl Fleet {
    /// Whether `now`, which is earlier than the last event, falls in a long gap between events in every pool. If so,
    /// the gap was a wrong jump of the clock, and [`Fleet::set_back`] can undo it.
    pub fn leapt_over(&self, now: Timestamp) -> bool {
        let is_early =
            |pool: View| Some(pool.ledger.at(self.time).gap_around(now)?.is_before_founding());
        // If `now` is before every pool was made, the current clock may just as well be the wrong one.
        self.views().map(is_early).collect::<Option<Vec<_>>>().is_some_and(|it| it.contains(&false))
    }

    /// Makes `now` the time of the last event. Every time that was read from the wrong clock moves back by the same
    /// amount, and the costs that were counted for the jump are removed. Call this before [`Fleet::begin`].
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
