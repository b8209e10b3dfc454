//! A pool at a glance.

use std::sync::Arc;

use super::View;
use super::queue::why::{limit_reached, why_waiting};
use super::vms::Set;
use crate::{Cause, Doubt, Failure, Job, Name, PoolSpec, Rule, Standings, Stray, Usage};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolStatus {
    /// Its spot types have the market's prices, where those are known.
    pub spec: Arc<PoolSpec>,
    /// As `spec`, with the prices that were configured.
    pub settings: Arc<PoolSpec>,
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
    /// Jobs in the queue. They count in `jobs` too.
    pub queued_jobs: u64,
    /// Those of the queued jobs that wait for their own team's quota or budget.
    pub team_limited_jobs: u64,
    /// `None` if none is queued, or the limits would allow none of them a VM even in an empty pool.
    /// Its reason names the limit that it waits at.
    pub first_queued: Option<Arc<Job>>,
    /// The limit that keeps a queued or stranded job from a VM, such as `the pool is at max_vms = 3`.
    pub limit: Option<String>,
    /// Jobs that hold two places just now.
    pub moving_jobs: u64,
    /// How many moves callers have confirmed.
    pub moves: u64,
    /// VMs that were launched with other settings and have not closed, if the pool drains those.
    pub outdated_vms: u64,
    /// Open VMs that are held after a restore.
    pub held_vms: u64,
    /// The account that its calls last went to. `None` if its provider has none.
    pub account: Option<Name>,
    /// The way to choose a type, and the policy, that it follows just now.
    pub following: [Rule; 2],
    /// What other rules would have cost. Empty unless the pool has shadows.
    pub standings: Arc<Standings>,
}

impl PoolStatus {
    /// This takes the same time however many VMs and jobs the pool has.
    pub(crate) fn of(pool: &View) -> Self {
        let sold_out = |it: &Arc<Doubt>| it.cause == Cause::NoCapacity && it.until > pool.now;
        let short = pool.spec.vm_types.iter().filter(|vm_type| {
            pool.offerings.doubts_of(vm_type, pool.spec).all(|doubt| doubt.is_some_and(sold_out))
        });
        let (starting_vms, draining_vms) = pool.ledger.starting_and_draining();
        Self {
            spec: pool.spec.clone(),
            settings: pool.catalog.market().settings(pool.spec),
            shut_down: pool.activity.is_shut_down(),
            jobs: pool.jobs.len() as u64,
            vms: pool.instances(),
            starting_vms,
            draining_vms,
            usage: pool.ledger.usage(pool.now),
            failure: pool.offerings.failure().cloned(),
            short_types: short.map(|vm_type| vm_type.name.clone()).collect(),
            doubts: pool.offerings.doubts().cloned().collect(),
            strays: pool.strays.all().values().cloned().collect(),
            stranded_jobs: pool.waiting.stranded().len() as u64,
            queued_jobs: pool.queue.len() as u64,
            team_limited_jobs: pool.queue.held().len() as u64,
            first_queued: pool.first_queued().map(|job| {
                let reason = why_waiting(pool, &job).unwrap_or_default().as_str().into();
                Arc::new(Job { reason, ..job })
            }),
            limit: limit_reached(pool),
            moving_jobs: pool.moves.all().len() as u64,
            moves: pool.moves.confirmed(),
            outdated_vms: pool.vms.count(Set::Outdated) + pool.vms.count(Set::Replacing),
            held_vms: pool.vms.count(Set::Held),
            account: pool.offerings.account().cloned(),
            following: pool.learning.following(pool.spec),
            standings: pool.learning.standings().clone(),
        }
    }

    pub fn ready_vms(&self) -> u64 {
        self.usage.open_vms - self.starting_vms - self.draining_vms
    }

    /// Strays count as stopping, even the strangers that are kept.
    pub fn stopping_vms(&self) -> u64 {
        self.vms - self.usage.open_vms
    }
}
