//! When each lease runs out.
//!
//! Deadlines are not stored, so a renewal costs no write. That is safe because a new run gives
//! every lease a full term.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::{Job, JobId, Timestamp};

#[derive(Debug, Default)]
pub(super) struct Leases {
    by_serial: BTreeMap<u64, Lease>,
    by_deadline: BTreeSet<(Timestamp, u64)>,
    /// Added to every deadline above, so that all can be put off in one step.
    paused: Duration,
}

#[derive(Debug)]
struct Lease {
    job: JobId,
    term: Duration,
    deadline: Timestamp,
}

impl Leases {
    /// Starts the lease of a new job, and forgets that of an ended one.
    pub(super) fn record(&mut self, job: &Job, now: Timestamp) {
        let Some(term) = job.spec.lease() else { return };
        if !job.state.is_live() {
            if let Some(lease) = self.by_serial.remove(&job.serial) {
                self.by_deadline.remove(&(lease.deadline, job.serial));
            }
        } else if let Entry::Vacant(entry) = self.by_serial.entry(job.serial) {
            let deadline = now.before(self.paused) + term;
            entry.insert(Lease { job: job.spec.id.clone(), term, deadline });
            self.by_deadline.insert((deadline, job.serial));
        }
    }

    /// Returns the new deadline, or `None` if the job has no lease.
    pub(super) fn renew(&mut self, serial: u64, now: Timestamp) -> Option<Timestamp> {
        let lease = self.by_serial.get_mut(&serial)?;
        self.by_deadline.remove(&(lease.deadline, serial));
        lease.deadline = now.before(self.paused) + lease.term;
        self.by_deadline.insert((lease.deadline, serial));
        Some(now + lease.term)
    }

    pub(super) fn extend(&mut self, by: Duration) {
        self.paused += by;
    }

    pub(super) fn restart(&mut self, now: Timestamp) {
        self.paused = Duration::ZERO;
        let restart = |(serial, lease): (&u64, &mut Lease)| {
            lease.deadline = now + lease.term;
            (lease.deadline, *serial)
        };
        self.by_deadline = self.by_serial.iter_mut().map(restart).collect();
    }

    /// The lease that runs out first.
    pub(super) fn first(&self) -> Option<(Timestamp, &JobId)> {
        let (deadline, serial) = self.by_deadline.first()?;
        Some((*deadline + self.paused, &self.by_serial[serial].job))
    }
}
