//! When each lease runs out.
//!
//! Deadlines are not stored, so a renewal costs no write. That is safe because a new run gives
//! every lease a full term.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::{Job, JobId, Timestamp};

/// The deadlines of a set of leases. The fleet has one set for its jobs, and a layer above it may have its own.
#[derive(Debug, Default)]
pub struct Leases {
    by_serial: BTreeMap<u64, Lease>,
    by_deadline: BTreeSet<(Timestamp, u64)>,
    /// A time that is added to every stored deadline, so that all leases can be extended in one step.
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
        match job.spec.lease() {
            Some(term) if job.state.is_live() => self.start(job.serial, &job.spec.id, term, now),
            Some(_) => self.end(job.serial),
            None => {}
        }
    }

    /// Starts a lease. Does nothing if there is already a lease with this serial.
    pub fn start(&mut self, serial: u64, id: &JobId, term: Duration, now: Timestamp) {
        if let Entry::Vacant(entry) = self.by_serial.entry(serial) {
            let deadline = now.before(self.paused) + term;
            entry.insert(Lease { job: id.clone(), term, deadline });
            self.by_deadline.insert((deadline, serial));
        }
    }

    pub fn end(&mut self, serial: u64) {
        if let Some(lease) = self.by_serial.remove(&serial) {
            self.by_deadline.remove(&(lease.deadline, serial));
        }
    }

    /// Starts a new term of a lease. Returns the new deadline, or `None` if the job has no lease.
    pub fn renew(&mut self, serial: u64, now: Timestamp) -> Option<Timestamp> {
        let lease = self.by_serial.get_mut(&serial)?;
        self.by_deadline.remove(&(lease.deadline, serial));
        lease.deadline = now.before(self.paused) + lease.term;
        self.by_deadline.insert((lease.deadline, serial));
        Some(now + lease.term)
    }

    pub fn extend(&mut self, by: Duration) {
        self.paused += by;
    }

    pub fn restart(&mut self, now: Timestamp) {
        self.paused = Duration::ZERO;
        let restart = |(serial, lease): (&u64, &mut Lease)| {
            lease.deadline = now + lease.term;
            (lease.deadline, *serial)
        };
        self.by_deadline = self.by_serial.iter_mut().map(restart).collect();
    }

    /// The deadline and the job of the lease that runs out first.
    pub fn first(&self) -> Option<(Timestamp, &JobId)> {
        let (deadline, serial) = self.by_deadline.first()?;
        Some((*deadline + self.paused, &self.by_serial[serial].job))
    }
}
