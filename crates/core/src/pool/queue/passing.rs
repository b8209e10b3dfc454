//! Counts the jobs that pass the first in the queue, so that they fill gaps but never starve it.
//!
//! While a large job waits, smaller jobs may go ahead of it, but only until they have used half of a
//! VM. That VM is then *saved*: it takes no more, so that it empties and the large job can start.
//! Passing jobs may also open VMs of their own, with money that is too little for the large job.

use std::collections::BTreeMap;

use crate::pool::vms::Host;
use crate::{Job, VmId};

/// A VM is saved once passing jobs have used this share of it. Jobs that have since ended count too.
const MOST_PASSING: f64 = 0.5;

/// How much room has gone to the jobs that passed one first job. This is not stored, so a restart resets the count.
#[derive(Debug, Default)]
pub(crate) struct Passing {
    /// The share of each VM that has gone to passing jobs.
    shares: BTreeMap<VmId, f64>,
    /// What was left of `max_price` when the count began.
    spare_rate: u128,
    /// The VMs that passing jobs opened, with their prices.
    opened: BTreeMap<VmId, u128>,
    /// The sum of those prices.
    opened_rate: u128,
}

impl Passing {
    pub(super) fn new(spare_rate: u128) -> Self {
        Self { spare_rate, ..Self::default() }
    }

    pub(super) fn spare_rate(&self) -> u128 {
        self.spare_rate
    }

    /// How many VMs passing jobs have opened, and what those cost together.
    pub(super) fn opened(&self) -> (u64, u128) {
        (self.opened.len() as u64, self.opened_rate)
    }

    /// Counts a passing job that has been put on `host`, and returns whether that VM is now saved. VMs that passing
    /// jobs opened are exempt, as long as they cost no more than `budget` together.
    pub(crate) fn count(&mut self, job: &Job, host: &Host, budget: Option<u128>) -> bool {
        if job.opened_vm {
            let rate = host.vm().vm_type.price.nanos();
            self.opened_rate += rate - self.opened.insert(job.vm, rate).unwrap_or(0);
        }
        if self.opened.contains_key(&job.vm) && Some(self.opened_rate) <= budget {
            return false;
        }
        let share = self.shares.entry(job.vm).or_default();
        *share += host.room().shape.share(&job.spec.resources);
        *share >= MOST_PASSING
    }

    pub(crate) fn forget(&mut self, ended: VmId) {
        self.shares.remove(&ended);
        self.opened_rate -= self.opened.remove(&ended).unwrap_or(0);
    }

    /// The VMs on which passing jobs were counted.
    pub(crate) fn into_vms(self) -> impl Iterator<Item = VmId> {
        self.shares.into_keys()
    }
}
