//! The hold on restored tasks. Such tasks may have run since the backup was taken. So none of them starts, and nothing
//! is deleted, until an operator lifts the hold on their pool.

use std::collections::BTreeSet;

use fleetfit_core::{Fleet, Name, Snapshot, Timestamp};
use serde::{Deserialize, Serialize};

use super::stored::{HOLD, LAYER, encode};
use super::{Books, Submitted};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Hold {
    pools: BTreeSet<Name>,
    /// The serial of the newest submission in the backup. Later submissions are not held.
    pub(super) last_serial: u64,
}

impl Hold {
    pub(super) fn covers(&self, given: &Submitted) -> bool {
        given.serial <= self.last_serial && self.is_on(&given.request.job.pool)
    }

    pub(super) fn is_on(&self, pool: &Name) -> bool {
        self.pools.contains(pool)
    }
}

/// A snapshot of a fleet from a backup, with a hold on its VMs and on its tasks.
pub fn held_after_restore(fleet: &Fleet) -> Snapshot {
    let pools = fleet.pools(fleet.time()).into_iter().map(|pool| pool.spec.name.clone()).collect();
    let last_serial = fleet.records(LAYER).last().map_or(0, |record| record.key.group);
    fleet.snapshot().with_vms_held().with_record(HOLD, encode(&Hold { pools, last_serial }))
}

impl Books {
    /// Releases the jobs of held tasks that have not started, so that no VM is rented for them during the hold.
    pub fn release_held_jobs(&mut self, fleet: &mut Fleet, now: Timestamp) {
        let is_idle = |key: &_| self.task(*key).attempt().is_none_or(|it| it.boot.is_none());
        let held = self
            .index
            .jobs
            .values()
            .filter(|key| self.hold.covers(self.submissions[&key.serial].given()));
        for key in Vec::from_iter(held.copied().filter(is_idle)) {
            self.give_back(key, fleet, now);
        }
    }

    /// Lets a pool's tasks start and expire again. Returns how many unfinished tasks were held.
    pub(crate) fn lift_hold(&mut self, pool: &Name, fleet: &mut Fleet, now: Timestamp) -> u64 {
        if !self.hold.pools.remove(pool) {
            return 0;
        }
        fleet.put_record(HOLD, encode(&self.hold), now);
        let held =
            self.submissions.range(..=self.hold.last_serial).map(|(_, submission)| submission);
        let mut lifted = 0;
        for submission in held.filter(|it| it.given().request.job.pool == *pool) {
            self.index.file(submission, false);
            self.news.warm.extend(
                submission.given().request.warm.as_ref().map(|_| submission.given().serial),
            );
            lifted +=
                submission.tasks().iter().filter(|task| !task.state.has_ended()).count() as u64;
        }
        fleet.vm_records(pool).iter().for_each(|vm| self.news.wake_known_vm(vm.id));
        lifted
    }

    /// Whether any pool is still held. The store may then have files that are newer than the restored backup, and must
    /// keep them.
    pub(crate) fn has_hold(&self, fleet: &Fleet, now: Timestamp) -> bool {
        self.hold.pools.iter().any(|pool| fleet.pool(pool, now).is_ok())
    }
}
