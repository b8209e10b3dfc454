//! How far later jobs may pass the first in the queue, so that they fill gaps and never starve it.
//!
//! Nothing is known of how long jobs run, so the bound is on how much may pass. Each VM takes half its
//! size in passing jobs, and is then *saved*: it only empties, until the first job fits on it or it gives
//! way. Passing jobs may also open VMs *beside* the first, with money that was of no use to it.

use std::collections::{BTreeMap, BTreeSet};

use super::opening::Freed;
use super::queue::Turn;
use super::{Choice, Host, Pool, Try};
use crate::{Forecast, Job, JobSpec, Reason, Refusal, Timestamp, VmId};

/// It is not stored, so a restart can let as much pass again.
#[derive(Debug)]
pub(super) struct Passing {
    /// The count lasts until this job leaves the queue, even if others come before it meanwhile.
    of: Turn,
    /// The VMs whose [`Host::passing`] is not zero.
    fed: BTreeSet<VmId>,
    /// What was left of `max_price` when the count began.
    spare_rate: u128,
    /// The VMs that passing jobs opened, with their prices, and the sum of those.
    beside: BTreeMap<VmId, u128>,
    beside_rate: u128,
}

impl Host {
    pub(super) fn takes_passing_jobs(&self) -> bool {
        self.takes_jobs() && !self.is_saved() && !self.vm().is_doubtful()
    }
}

impl Pool {
    /// As [`Pool::choose`], for a job that has just arrived and must heed the queue.
    pub(crate) fn choose_in_turn(
        &mut self,
        job: &JobSpec,
        priority: i32,
        forecast: Option<Forecast>,
        now: Timestamp,
    ) -> Result<Choice, Refusal> {
        if !self.would_pass(Turn::new(priority)) {
            return self.choose(job, forecast, Try::First, now);
        }
        let found = self.search(job, forecast, now, Host::takes_passing_jobs);
        if let Some(vm) = found.filter(|vm| self.hosts[vm].takes_passing_jobs()) {
            return Ok(Choice::Existing(vm));
        }
        let most = self.rate_beside();
        let offer = self.offer(job, Try::First, Freed::at_most(most.unwrap_or(0)), now);
        let reason = match offer.map(Choice::Open) {
            Ok(choice) if most.is_some() && self.is_good(&choice) => return Ok(choice),
            Err(refusal) if !refusal.is_at_limit() => return Err(refusal),
            Err(refusal) => refusal.reason,
            Ok(_) if self.spec().max_price.is_some() => Reason::PriceLimit,
            Ok(_) => Reason::VmLimit,
        };
        Err(reason.refuse(format!(
            "pool \"{}\" is at its limit, and {} job(s) are queued for the room that frees up; \
             queue job {} too, retry later, or raise the limit",
            self.spec().name,
            self.queue.len(),
            job.id
        )))
    }

    pub(super) fn would_pass(&self, turn: Turn) -> bool {
        self.queue.line.first().is_some_and(|first| *first < turn)
    }

    /// The most that one more VM beside the first job may cost. `None` if there can be none.
    pub(super) fn rate_beside(&self) -> Option<u128> {
        let passing = self.queue.passing.as_ref()?;
        let leaves_one =
            self.spec().max_vms.is_none_or(|most| passing.beside.len() as u64 + 1 < most);
        self.budget_beside()?.checked_sub(passing.beside_rate).filter(|_| leaves_one)
    }

    /// Within this, VMs never stand in the first job's way.
    fn budget_beside(&self) -> Option<u128> {
        let limit = self.spec().max_price?.nanos();
        let first = &self.first_queued()?.spec;
        let own = self.least_sound_rate(first).or_else(|| self.least_rate(first))?;
        Some(self.queue.passing.as_ref()?.spare_rate.min(limit - own))
    }

    /// Takes a job that has just been given room.
    pub(super) fn count_passing(&mut self, job: &Job) -> Option<()> {
        if !self.would_pass(Turn::of(job)) {
            return Some(());
        }
        let (budget, host) = (self.budget_beside(), self.hosts.get(&job.vm));
        let (Some(passing), Some(host)) = (&mut self.queue.passing, host) else { return Some(()) };
        if job.opened_vm {
            let rate = host.vm().vm_type.price.nanos();
            passing.beside_rate += rate - passing.beside.insert(job.vm, rate).unwrap_or(0);
        }
        if passing.beside.contains_key(&job.vm) && Some(passing.beside_rate) <= budget {
            return Some(());
        }
        passing.fed.insert(job.vm);
        self.edit(job.vm, |host| {
            host.passing += host.room.shape.share(&job.spec.resources);
            Some(())
        })
    }

    pub(super) fn forget_passing(&mut self, ended: VmId) {
        if let Some(passing) = &mut self.queue.passing {
            passing.fed.remove(&ended);
            passing.beside_rate -= passing.beside.remove(&ended).unwrap_or(0);
        }
    }

    /// Begins a new count if the job that it was for has left the line, or if `anew`.
    pub(super) fn review_passing(&mut self, anew: bool) -> Option<()> {
        let line = &self.queue.line;
        if line.is_empty() && self.queue.passing.is_none() {
            return Some(());
        }
        let over = self.queue.passing.take_if(|passing| anew || !line.contains(&passing.of));
        for id in over.into_iter().flat_map(|passing| passing.fed) {
            self.edit(id, |host| {
                host.passing = 0.0;
                Some(())
            })?;
            self.offer_room(id);
        }
        if let (None, Some(first)) = (&self.queue.passing, self.queue.line.first()) {
            let limit = self.spec().max_price.map_or(0, |limit| limit.nanos());
            let spare_rate = limit.saturating_sub(self.record.ledger.committed_rate);
            let (fed, beside, beside_rate) = Default::default();
            self.queue.passing = Some(Passing { of: *first, fed, spare_rate, beside, beside_rate });
        }
        Some(())
    }
}
