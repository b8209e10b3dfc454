//! What becomes of a VM that is blocked, because its offering is in doubt.

use super::opening::Freed;
use super::{Pool, Prospect, Try};
use crate::{Clearance, Job, JobSpec, Launch, Timestamp, VmId};

pub(crate) enum Plan {
    Wait,
    Clear(Clearance),
    /// It closes, because one of its jobs can do better on a new VM.
    Dissolve,
}

impl Pool {
    pub(crate) fn replan(&self, id: VmId, now: Timestamp) -> Plan {
        let vm = self.hosts[&id].vm();
        if vm.launch != Launch::Pending {
            return match self.doubt_of(vm) {
                None => Plan::Clear(Clearance::Zone(self.zone_of(vm).unwrap_or_default())),
                // A launch that is unanswered is hardly a better hope than an older failure.
                Some(doubt) if vm.launch == Launch::Unknown => {
                    self.unless_better(id, Prospect::LastResort(doubt.at), Plan::Wait, now)
                }
                Some(_) => {
                    self.unless_better(id, Prospect::LastResort(Timestamp::MIN), Plan::Wait, now)
                }
            };
        }
        if !self.spec().vm_types.contains(&vm.vm_type) {
            return Plan::Dissolve;
        }
        match self.best_zone(&vm.vm_type, Try::Again, now) {
            (Prospect::Good, sound) => Plan::Clear(sound),
            (own @ Prospect::LastResort(_), probe) => {
                self.unless_better(id, own, Plan::Clear(probe), now)
            }
            (Prospect::Blocked(_), _) => {
                self.unless_better(id, Prospect::Blocked(Timestamp::MIN), Plan::Wait, now)
            }
        }
    }

    /// `plan`, unless a new VM would give one of the VM's jobs a better prospect than `own`.
    fn unless_better(&self, id: VmId, own: Prospect, plan: Plan, now: Timestamp) -> Plan {
        let host = &self.hosts[&id];
        let is_gone_at_once = host.vm().launch == Launch::Pending;
        let freed = if is_gone_at_once { Freed::default().and(host) } else { Freed::default() };
        let gains = |job: &JobSpec| self.prospect(job, freed, now).is_some_and(|new| new < own);
        let better = match &self.spec().headroom {
            Some(headroom) if host.jobs.is_empty() => gains(&headroom.job()),
            _ => {
                let all_freed = self.with_empty_vms(freed, id);
                let mut jobs = host.jobs.iter().map(|serial| self.jobs.whole(*serial).spec);
                jobs.any(|job| {
                    gains(&job) || self.prospect(&job, all_freed, now) == Some(Prospect::Good)
                })
            }
        };
        if better { Plan::Dissolve } else { plan }
    }

    /// Orders the jobs of a VM that is about to be dissolved. At a limit, the one that gains by that
    /// must come first: another would take the room back, and it would all begin again.
    pub(crate) fn sort_by_prospect(&self, id: VmId, jobs: &mut [Job], now: Timestamp) {
        let freed = Freed::default().and(&self.hosts[&id]);
        let all_freed = self.with_empty_vms(freed, id);
        jobs.sort_by_cached_key(|job| {
            let best = self.prospect(&job.spec, all_freed, now).filter(|it| *it == Prospect::Good);
            best.or_else(|| self.prospect(&job.spec, freed, now))
                .unwrap_or(Prospect::Blocked(Timestamp::MAX))
        });
    }

    /// If the empty VMs other than `id` gave way too.
    fn with_empty_vms(&self, freed: Freed, id: VmId) -> Freed {
        let limited = self.spec().max_vms.is_some() || self.spec().max_price.is_some();
        let empties = if limited { self.empty_hosts() } else { Vec::new() };
        empties.into_iter().filter(|empty| empty.vm().id != id).fold(freed, Freed::and)
    }

    /// The blocked VMs, if anything has changed for them since the last call.
    pub(crate) fn due_for_replan(&mut self, now: Timestamp) -> Vec<VmId> {
        if self.replan_at > now {
            return Vec::new();
        }
        let pauses = self.doubts.values().map(|doubt| doubt.pause_ends());
        self.replan_at = pauses.filter(|end| *end > now).min().unwrap_or(Timestamp::MAX);
        self.sets.blocked.iter().copied().collect()
    }

    pub(crate) fn replan_soon(&mut self) {
        self.replan_at = Timestamp::MIN;
    }
}
