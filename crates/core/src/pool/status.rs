//! A pool at a glance.

use std::sync::Arc;

use super::{Failure, Pool, PoolSpec, Usage};
use crate::{Cause, Doubt, Job, JobSpec, Name, Rule, Standings, Stray, Timestamp};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolStatus {
    pub spec: Arc<PoolSpec>,
    pub shut_down: bool,
    pub jobs: u64,
    /// Whatever may be running: the VMs that have not ended, and the strays.
    pub vms: u64,
    pub starting_vms: u64,
    pub draining_vms: u64,
    pub usage: Usage,
    /// `None` if a VM has become ready since the last failure.
    pub failure: Option<Failure>,
    /// VM types that the provider has run out of in every zone.
    pub short_types: Vec<Name>,
    pub doubts: Vec<Arc<Doubt>>,
    pub strays: Vec<Arc<Stray>>,
    /// Waiting jobs that a limit keeps from a VM.
    pub stranded_jobs: u64,
    /// They count in `jobs` too.
    pub queued_jobs: u64,
    /// `None` if none is queued, or the limits would allow none of them a VM even in an empty pool.
    pub first_queued: Option<Arc<Job>>,
    /// Jobs that hold two places just now.
    pub moving_jobs: u64,
    /// Moves that were confirmed so far.
    pub moves: u64,
    /// VMs that were launched with other settings and have not closed, if the pool drains those.
    pub outdated_vms: u64,
    /// Open VMs that are held after a restore.
    pub held_vms: u64,
    /// The account that its calls last went to. `None` if its provider has none.
    pub account: Option<Name>,
    /// The way to choose a type, and the policy, that it follows just now.
    pub following: [Rule; 2],
    /// Empty unless it has shadows.
    pub standings: Arc<Standings>,
}

impl PoolStatus {
    pub fn ready_vms(&self) -> u64 {
        self.usage.open_vms - self.starting_vms - self.draining_vms
    }

    /// Strays count as stopping, even the strangers that are kept.
    pub fn stopping_vms(&self) -> u64 {
        self.vms - self.usage.open_vms
    }
}

impl Pool {
    /// Takes the same time however many VMs and jobs the pool has.
    pub(crate) fn status(&self, now: Timestamp) -> PoolStatus {
        let sold_out = |doubt: &Arc<Doubt>| doubt.cause == Cause::NoCapacity && doubt.until > now;
        let short = (self.spec().vm_types.iter())
            .filter(|vm_type| self.doubts_of(vm_type).all(|doubt| doubt.is_some_and(sold_out)));
        PoolStatus {
            spec: self.record.spec.clone(),
            shut_down: self.record.shut_down,
            jobs: self.jobs.len() as u64,
            vms: self.on_the_books(),
            starting_vms: self.record.ledger.starting_vms,
            draining_vms: self.record.ledger.draining_vms,
            usage: self.record.ledger.usage(now),
            failure: self.record.failure.clone(),
            short_types: short.map(|vm_type| vm_type.name.clone()).collect(),
            doubts: self.doubts.values().cloned().collect(),
            strays: self.strays.values().cloned().collect(),
            stranded_jobs: self.stranded.len() as u64,
            queued_jobs: self.queue.len() as u64,
            first_queued: self.first_queued().map(Arc::new),
            moving_jobs: self.moves.all.len() as u64,
            moves: self.record.moves_made,
            outdated_vms: (self.sets.outdated.len() + self.sets.replacing.len()) as u64,
            held_vms: self.sets.held.len() as u64,
            account: self.record.account.clone(),
            following: self.record.learned.following(self.spec()),
            standings: self.record.learned.standings.clone(),
        }
    }

    /// The doubts about the offerings that suit a job.
    pub(crate) fn doubts_for(&self, job: &JobSpec) -> Vec<Arc<Doubt>> {
        let types = self
            .spec()
            .vm_types
            .iter()
            .filter(|vm_type| !self.doubts.is_empty() && vm_type.suits(job));
        types.flat_map(|vm_type| self.doubts_of(vm_type)).flatten().cloned().collect()
    }
}
