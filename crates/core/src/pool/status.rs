//! A pool at a glance.

use std::sync::Arc;

use super::View;
use super::queue::why::{limit_reached, why_waiting};
use super::vms::Set;
use crate::{Cause, Doubt, Failure, Job, Name, PoolSpec, Rule, Standings, Stray, Usage};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolStatus {
    /// The pool's settings, with market prices for the spot types where those are known.
    pub spec: Arc<PoolSpec>,
    /// The pool's settings, with the prices that were configured.
    pub settings: Arc<PoolSpec>,
    pub shut_down: bool,
    pub jobs: u64,
    /// How many instances may be running: the VMs that have not ended, and the strays.
    pub vms: u64,
    pub starting_vms: u64,
    pub draining_vms: u64,
    pub usage: Usage,
    /// The latest failure to start a VM. `None` if a VM has become ready since.
    pub failure: Option<Failure>,
    /// VM types that the provider has run out of in every zone.
    pub short_types: Vec<Name>,
    pub doubts: Vec<Arc<Doubt>>,
    pub strays: Vec<Arc<Stray>>,
    /// How many waiting jobs have lost their VM, and are kept from another by a limit.
    pub stranded_jobs: u64,
    /// How many jobs are in the queue. They count in `jobs` too.
    pub queued_jobs: u64,
    /// How many of the queued jobs wait for their own team's quota or budget.
    pub team_limited_jobs: u64,
    /// The job that is next to leave the queue. Its `reason` names the limit that it waits at. `None` if no job is
    /// queued, or if all wait for their team's limits, for ports, or for the pool's limits to be raised.
    pub first_queued: Option<Arc<Job>>,
    /// The limit that keeps a queued or stranded job from a VM, such as `the pool is at max_vms = 3`.
    pub limit: Option<String>,
    /// How many jobs are moving, and so hold room on two VMs.
    pub moving_jobs: u64,
    /// How many moves callers have confirmed.
    pub moves: u64,
    /// How many open VMs were launched with other settings. Zero unless the pool has `drain_outdated`.
    pub outdated_vms: u64,
    /// How many open VMs are held after a restore.
    pub held_vms: u64,
    /// The cloud account that the pool's calls last went to. `None` if its provider has no accounts.
    pub account: Option<Name>,
    /// The rules that the pool currently follows: its way to choose a VM type, and its policy.
    pub following: [Rule; 2],
    /// What other rules would have cost. Empty unless the pool has shadows.
    pub standings: Arc<Standings>,
}

impl PoolStatus {
    /// Collects a pool's status. This takes the same time however many VMs and jobs the pool has.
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

    /// How many instances are stopping. All strays count, even the strangers that are left running.
    pub fn stopping_vms(&self) -> u64 {
        self.vms - self.usage.open_vms
    }
}
