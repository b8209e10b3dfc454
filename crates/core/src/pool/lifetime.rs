//! A hard limit on the life of a pool's VMs, which the cloud or each VM enforces.
//!
//! The fleet's only part is to keep jobs clear of that limit. A VM drains at `max_vm_age`, so the time from then until
//! the end of its lifetime is the longest that any job can count on.

use std::time::Duration;

use super::spec::PoolSpec;

/// The most of a VM's lifetime that is set aside for fetching a task's inputs and storing its results.
const MOST_SLACK: Duration = Duration::from_mins(5);

impl PoolSpec {
    /// Sets a hard limit on the life of each VM. Unless the pool has a `max_vm_age`, this also sets one, so that every
    /// job can run for half of the lifetime.
    pub fn set_lifetime(&mut self, lifetime: Duration) {
        self.launching.lifetime = Some(lifetime);
        self.max_vm_age.get_or_insert(lifetime / 2 - slack(lifetime));
    }

    /// How long a job is sure to be able to run, whichever VM takes it. `None` if VMs have no limit on their lifetime.
    pub fn longest_run(&self) -> Option<Duration> {
        let lifetime = self.launching.lifetime?;
        Some((lifetime - slack(lifetime)).saturating_sub(self.max_vm_age.unwrap_or(lifetime)))
    }

    /// Whether VMs that were launched under these settings have a shorter lifetime than VMs under the `new` settings.
    pub(crate) fn has_shorter_lifetime_than(&self, new: &Self) -> bool {
        self.launching
            .lifetime
            .is_some_and(|old| new.launching.lifetime.is_none_or(|new| new > old))
    }
}

fn slack(lifetime: Duration) -> Duration {
    MOST_SLACK.min(lifetime / 20)
}
