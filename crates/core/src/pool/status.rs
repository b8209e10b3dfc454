//! A pool at a glance.

use std::sync::Arc;

use super::{Failure, Pool, PoolSpec, Usage};
use crate::{Name, Timestamp};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolStatus {
    pub spec: Arc<PoolSpec>,
    pub shut_down: bool,
    pub jobs: u64,
    /// VMs that have not ended, stopping ones included.
    pub vms: u64,
    pub starting_vms: u64,
    pub draining_vms: u64,
    pub usage: Usage,
    /// `None` if a VM has become ready since the last failure.
    pub failure: Option<Failure>,
    /// VM types that the provider has run out of.
    pub short_types: Vec<Name>,
}

impl PoolStatus {
    pub fn ready_vms(&self) -> u64 {
        self.usage.open_vms - self.starting_vms - self.draining_vms
    }

    pub fn stopping_vms(&self) -> u64 {
        self.vms - self.usage.open_vms
    }
}

impl Pool {
    /// Takes the same time however large the pool is.
    pub(crate) fn status(&self, now: Timestamp) -> PoolStatus {
        let short = self.record.short.iter().filter(|(_, until)| **until > now);
        PoolStatus {
            spec: self.record.spec.clone(),
            shut_down: self.record.shut_down,
            jobs: self.jobs.len() as u64,
            vms: self.hosts.len() as u64,
            starting_vms: self.record.ledger.starting_vms,
            draining_vms: self.record.ledger.draining_vms,
            usage: self.record.ledger.usage(now),
            failure: self.record.failure.clone(),
            short_types: short.map(|(name, _)| name.clone()).collect(),
        }
    }
}
