//! Which VM to open for a job: a type that suits it, keeps within the limits, and is likely to start.

use std::sync::Arc;
use std::time::Duration;

use super::{Choice, Host, Pool, Prospect, Try};
use crate::{
    Clearance, JobSpec, Launch, Name, Reason, Refusal, Timestamp, TypeChoice, VmState, VmType,
};

/// How long a stopping VM is expected to make room, where the settings give no time for a boot.
const STOP_PATIENCE: Duration = Duration::from_secs(30);

pub(crate) struct Offer {
    pub(crate) vm_type: Arc<VmType>,
    pub(crate) clearance: Clearance,
    pub(crate) prospect: Prospect,
}

/// What closing some VMs would give back of the pool's limits.
#[derive(Clone, Copy, Default)]
pub(super) struct Freed {
    vms: u64,
    rate: u128,
    /// The most that a new VM may cost, whatever the limits leave.
    cap: Option<u128>,
}

impl Freed {
    pub(super) fn at_most(rate: u128) -> Self {
        Self { cap: Some(rate), ..Self::default() }
    }

    pub(super) fn and(self, host: &Host) -> Self {
        Self { vms: self.vms + 1, rate: self.rate + host.vm().vm_type.price.nanos(), ..self }
    }
}

impl Pool {
    /// Where a limit keeps the job from any VM, or from a good one, empty VMs give way to it.
    pub(super) fn opening(
        &self,
        job: &JobSpec,
        turn: Try,
        now: Timestamp,
    ) -> Result<Choice, Refusal> {
        let offer = self.offer(job, turn, Freed::default(), now);
        let could_gain = match &offer {
            Ok(offer) => offer.prospect != Prospect::Good && self.spec().max_price.is_some(),
            Err(refusal) => refusal.is_at_limit(),
        };
        if could_gain {
            let (mut freed, mut closing) = (Freed::default(), Vec::new());
            for host in self.empty_hosts() {
                freed = freed.and(host);
                closing.push(host.vm().id);
                let best = self.best_types(job, turn, freed, now).map(|(prospect, _)| prospect);
                if best.is_ok_and(|prospect| offer.is_err() || prospect == Prospect::Good) {
                    return Ok(Choice::GiveWay(closing, self.offer(job, turn, freed, now)?));
                }
            }
        }
        offer.map(Choice::Open)
    }

    /// Whether the limits will allow the job a better VM, once those that had closed by then are gone.
    pub(crate) fn gains_by_waiting(
        &self,
        job: &JobSpec,
        closed_by: Timestamp,
        now: Timestamp,
    ) -> bool {
        if self.spec().max_vms.is_none() && self.spec().max_price.is_none() {
            return false;
        }
        let patience = Some(self.spec().launching.boot_time / 2).filter(|it| !it.is_zero());
        let expected = |host: &&Host| {
            host.vm()
                .closed
                .is_some_and(|at| at <= closed_by && now < at + patience.unwrap_or(STOP_PATIENCE))
        };
        let stopping = self.sets.stopping.iter().map(|id| &self.hosts[id]).filter(expected);
        let later = self.prospect(job, stopping.fold(Freed::default(), Freed::and), now);
        later.is_some_and(|later| {
            self.prospect(job, Freed::default(), now).is_none_or(|now| later < now)
        })
    }

    /// That of a new VM for a job that has had one. `None` if none could open.
    pub(super) fn prospect(&self, job: &JobSpec, freed: Freed, now: Timestamp) -> Option<Prospect> {
        self.best_types(job, Try::Again, freed, now).ok().map(|(prospect, _)| prospect)
    }

    /// Open VMs with no job, those that are least use first.
    pub(super) fn empty_hosts(&self) -> Vec<&Host> {
        let mut hosts: Vec<_> = self.reviews.iter().rev().map(|(_, id)| &self.hosts[id]).collect();
        hosts.sort_by_key(|host| {
            (host.vm().launch != Launch::Pending, host.vm().state == VmState::Ready)
        });
        hosts
    }

    pub(super) fn offer(
        &self,
        job: &JobSpec,
        turn: Try,
        freed: Freed,
        now: Timestamp,
    ) -> Result<Offer, Refusal> {
        Ok(self.offer_among(job, &[], self.best_types(job, turn, freed, now)?, turn, now))
    }

    /// For a job that needs a new VM: the one to open for it and the jobs that arrive with it.
    pub(crate) fn offer_for_all(
        &self,
        job: &JobSpec,
        later: &[&JobSpec],
        now: Timestamp,
    ) -> Option<Offer> {
        let types = self.best_types(job, Try::First, Freed::default(), now).ok()?;
        Some(self.offer_among(job, later, types, Try::First, now))
    }

    /// Whether the type of a new VM depends on the jobs that are about to be placed.
    pub(crate) fn looks_ahead(&self) -> bool {
        matches!(self.type_choice(), TypeChoice::Fitted(_))
            && self.shapes.len() > 1
            && self.is_calm()
    }

    pub(super) fn offer_among(
        &self,
        job: &JobSpec,
        later: &[&JobSpec],
        (prospect, types): (Prospect, Vec<&Arc<VmType>>),
        turn: Try,
        now: Timestamp,
    ) -> Offer {
        let is_preferred = |name: &Name, vm_type: &VmType| {
            vm_type.name == *name && !self.rates(job, turn, now).shuns_type(self.shape_of(vm_type))
        };
        let costs: Vec<f64> = match self.type_choice() {
            _ if types.len() == 1 => vec![0.0],
            TypeChoice::Cheapest => types.iter().map(|vm_type| vm_type.price.as_f64()).collect(),
            TypeChoice::Prefer(name) if types.iter().any(|it| is_preferred(&name, it)) => {
                types.iter().map(|it| f64::from(it.name != name)).collect()
            }
            _ => self.type_costs(job, later, &types, turn, now),
        };
        let best = types.into_iter().zip(costs).min_by(|a, b| a.1.total_cmp(&b.1));
        let vm_type = best.expect("there is a type to open").0.clone();
        Offer { clearance: self.best_zone(&vm_type, turn, now).1, vm_type, prospect }
    }

    /// Of the types that suit the job and keep within the limits, those with the best prospect.
    /// There is at least one.
    pub(super) fn best_types(
        &self,
        job: &JobSpec,
        turn: Try,
        freed: Freed,
        now: Timestamp,
    ) -> Result<(Prospect, Vec<&Arc<VmType>>), Refusal> {
        let mut types = self.allowed_types(job, freed)?;
        if self.doubts.is_empty() {
            return Ok((Prospect::Good, types));
        }
        let prospect = |vm_type: &&Arc<VmType>| self.best_zone(vm_type, turn, now).0;
        let best = types.iter().map(prospect).min().expect("a type is allowed");
        types.retain(|vm_type| prospect(vm_type) == best);
        Ok((best, types))
    }

    fn allowed_types(&self, job: &JobSpec, freed: Freed) -> Result<Vec<&Arc<VmType>>, Refusal> {
        let spec = self.spec();
        let mut types: Vec<_> = self.sheets.suiting(job).map(|(vm_type, _)| vm_type).collect();
        let Some(cheapest) = types.iter().map(|vm_type| vm_type.price).min() else {
            return Err(self.misfit(job));
        };
        let but = if self.sets.held.is_empty() { "" } else { " but those held after a restore" };
        let no_room =
            || format!("no VM{but} has room for job {}, and pool \"{}\"", job.id, spec.name);
        if let Some(limit) = spec.max_vms.filter(|limit| self.on_the_books() - freed.vms >= *limit)
        {
            return Err(Reason::VmLimit.refuse(format!(
                "{} is at its limit of {limit} VMs; retry when jobs have ended, or raise max_vms",
                no_room()
            )));
        }
        if let Some(limit) = spec.max_price {
            let left = limit.nanos().saturating_sub(self.record.ledger.committed_rate - freed.rate);
            types.retain(|vm_type| vm_type.price.nanos() <= left.min(freed.cap.unwrap_or(left)));
            if types.is_empty() {
                return Err(Reason::PriceLimit.refuse(format!(
                    "{} would pass its limit of {limit} an hour with another VM at {cheapest}; \
                     retry when jobs have ended, or raise max_price_per_hour",
                    no_room()
                )));
            }
        }
        Ok(types)
    }
}
