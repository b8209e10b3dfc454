//! A hard limit on the life of a pool's VMs, which the cloud or each VM enforces.
//!
//! The fleet only keeps work clear of it. A VM drains at `max_vm_age`, and what is then left of its life is the
//! longest that any job can count on.

use std::time::Duration;

use super::spec::PoolSpec;

/// Of a VM's life, up to this much is kept for bringing a task's inputs and storing its results.
const MOST_SLACK: Duration = Duration::from_mins(5);

impl PoolSpec {
    /// Unless the pool has a `max_vm_age`, its VMs then drain so that each job has half of the lifetime.
    pub fn set_lifetime(&mut self, lifetime: Duration) {
        self.launching.lifetime = Some(lifetime);
        self.max_vm_age.get_or_insert(lifetime / 2 - slack(lifetime));
    }

    /// How long a job can run on any VM that takes it. `None` if VMs have no lifetime.
    pub fn longest_run(&self) -> Option<Duration> {
        let lifetime = self.launching.lifetime?;
        Some((lifetime - slack(lifetime)).saturating_sub(self.max_vm_age.unwrap_or(lifetime)))
    }

    /// Whether VMs that were launched under this spec end sooner than those of the new one.
    pub(crate) fn has_shorter_lifetime_than(&self, new: &Self) -> bool {
        self.launching
            .lifetime
            .is_some_and(|old| new.launching.lifetime.is_none_or(|new| new > old))
    }
}

fn slack(lifetime: Duration) -> Duration {
    MOST_SLACK.min(lifetime / 20)
}
