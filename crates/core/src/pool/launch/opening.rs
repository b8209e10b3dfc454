//! Which VM to open for a job: a type that suits it, keeps within the limits, and is likely to start.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use super::{ports, zones};
use crate::pool::types::expected_cost::type_costs;
use crate::pool::types::expensive::Rates;
use crate::pool::types::misfit;
use crate::pool::vms::{Host, Set};
use crate::pool::{Choice, Offer, Prospect, Try, View};
use crate::{
    Epoch, JobSpec, Launch, Name, Reason, Refusal, Timestamp, TypeChoice, VmId, VmState, VmType,
};

/// How long a job waits for a stopping VM to free up the limits, if the pool's `boot_time` is zero.
const STOP_PATIENCE: Duration = Duration::from_secs(30);

/// The limits within which to plan a new VM. The default is what the pool's limits currently leave.
#[derive(Clone, Copy, Default)]
pub(crate) struct Budget {
    /// How many VMs to count as gone, and the sum of their prices.
    gone: (u64, u128),
    /// The most that the new VM may cost, even if the limits leave more.
    cap: Option<u128>,
}

impl Budget {
    pub(crate) fn at_most(rate: u128) -> Self {
        Self { cap: Some(rate), ..Self::default() }
    }

    /// The budget that there would be if this VM were gone too.
    pub(super) fn without(self, host: &Host) -> Self {
        Self { gone: (self.gone.0 + 1, self.gone.1 + host.vm().vm_type.price.nanos()), ..self }
    }
}

/// One or more VM types that are all equally likely to start, together with that likelihood.
pub(crate) type Types<'a> = (Prospect, Vec<&'a Arc<VmType>>);

/// Plans a new VM for the job. If a limit keeps the job from any VM, or from one that is likely to start, the plan may
/// close empty VMs to free up that limit.
pub(crate) fn new_vm(pool: &View, job: &JobSpec, attempt: Try) -> Result<Choice, Refusal> {
    let first = offer(pool, job, attempt, Budget::default());
    let could_gain = match &first {
        Ok(offer) => offer.prospect != Prospect::Good && pool.spec.max_price.is_some(),
        Err(refusal) => refusal.is_at_limit(),
    };
    if could_gain {
        let (mut budget, mut closing) = (Budget::default(), Vec::new());
        for host in empty_vms(pool) {
            budget = budget.without(host);
            closing.push(host.vm().id);
            let best = best_types(pool, job, attempt, budget).map(|(prospect, _)| prospect);
            if best.is_ok_and(|prospect| first.is_err() || prospect == Prospect::Good) {
                return Ok(Choice::GiveWay(closing, offer(pool, job, attempt, budget)?));
            }
        }
    }
    first.map(Choice::Open)
}

/// Whether the limits will allow the job a better VM, once the VMs that had closed by `closed_by` are gone.
pub(crate) fn gains_by_waiting(pool: &View, job: &JobSpec, closed_by: Timestamp) -> bool {
    if !pool.spec.has_limit() {
        return false;
    }
    let half_a_boot = pool.spec.launching.boot_time / 2;
    let patience = if half_a_boot.is_zero() { STOP_PATIENCE } else { half_a_boot };
    let is_expected = |at: Timestamp| at <= closed_by && pool.now < at + patience;
    let stopping =
        pool.vms.in_set(Set::Stopping).filter(|it| it.vm().closed.is_some_and(is_expected));
    let later = prospect(pool, job, stopping.fold(Budget::default(), Budget::without));
    later.is_some_and(|later| prospect(pool, job, Budget::default()).is_none_or(|now| later < now))
}

/// How likely a replacement VM for the job is to start. `None` if none could open.
pub(crate) fn prospect(pool: &View, job: &JobSpec, budget: Budget) -> Option<Prospect> {
    best_types(pool, job, Try::Again, budget).ok().map(|(prospect, _)| prospect)
}

/// The open VMs that have no job, in the order in which to close them at a limit: unlaunched, then booting, then ready.
/// Among the VMs that are not ready, the newest goes first, since it is the furthest from being of use.
pub(super) fn empty_vms<'a>(pool: &View<'a>) -> Vec<&'a Host> {
    let mut hosts: Vec<_> =
        pool.vms.lists().reviews().iter().rev().map(|(_, id)| &pool.vms[*id]).collect();
    hosts.sort_by_key(|host| {
        let (vm, is_ready) = (host.vm(), host.vm().state == VmState::Ready);
        (vm.launch != Launch::Pending, is_ready, (!is_ready).then_some(Reverse(vm.id)))
    });
    hosts
}

/// The best VM to open for the job, within the budget.
pub(crate) fn offer(
    pool: &View,
    job: &JobSpec,
    attempt: Try,
    budget: Budget,
) -> Result<Offer, Refusal> {
    Ok(offer_among(pool, job, &[], best_types(pool, job, attempt, budget)?, attempt))
}

/// Whether the pool chooses the type of a new VM for a whole batch of jobs, and not only for the job that opens it.
pub(crate) fn looks_ahead(pool: &View) -> bool {
    matches!(pool.learning.type_choice(pool.spec), TypeChoice::Fitted(_))
        && pool.spec.vm_types.len() > 1
        && !pool.has_jobs_at_limit()
}

/// Picks one of the types by the pool's rule. The `later` jobs arrive together with `job`.
pub(crate) fn offer_among(
    pool: &View,
    job: &JobSpec,
    later: &[&JobSpec],
    (prospect, types): Types,
    attempt: Try,
) -> Offer {
    let is_preferred = |name: &Name, it: &VmType| {
        it.name == *name && !Rates::new(pool, job, attempt).avoids_type(pool.catalog.shape(it))
    };
    let costs: Vec<f64> = match pool.learning.type_choice(pool.spec) {
        _ if types.len() == 1 => vec![0.0],
        TypeChoice::Cheapest => types.iter().map(|vm_type| vm_type.price.as_f64()).collect(),
        TypeChoice::Prefer(name) if types.iter().any(|it| is_preferred(&name, it)) => {
            types.iter().map(|it| f64::from(it.name != name)).collect()
        }
        _ => type_costs(pool, job, later, &types, attempt),
    };
    let best = types.into_iter().zip(costs).min_by(|a, b| a.1.total_cmp(&b.1));
    let vm_type = best.expect("there is a type to open").0.clone();
    Offer { clearance: zones::best(pool, &vm_type, attempt).1, vm_type, prospect }
}

/// Of the types that suit the job and keep within the budget, those that are likeliest to start.
pub(crate) fn best_types<'a>(
    pool: &View<'a>,
    job: &JobSpec,
    attempt: Try,
    budget: Budget,
) -> Result<Types<'a>, Refusal> {
    let mut types = allowed_types(pool, job, budget)?;
    if !pool.offerings.has_doubts() {
        return Ok((Prospect::Good, types));
    }
    let prospect = |vm_type: &&Arc<VmType>| zones::best(pool, vm_type, attempt).0;
    let best = types.iter().map(prospect).min().expect("a type is allowed");
    types.retain(|vm_type| prospect(vm_type) == best);
    Ok((best, types))
}

/// The types that suit the job and keep within the budget. This is the one place that enforces `max_vms` and
/// `max_price`.
fn allowed_types<'a>(
    pool: &View<'a>,
    job: &JobSpec,
    budget: Budget,
) -> Result<Vec<&'a Arc<VmType>>, Refusal> {
    let (spec, (gone_vms, gone_rate)) = (pool.spec, budget.gone);
    let mut types: Vec<_> = pool.catalog.suiting(job).map(|(vm_type, _)| vm_type).collect();
    let cheapest = types.iter().map(|it| it.price).min().ok_or_else(|| misfit(spec, job))?;
    ports::check(pool, job)?;
    let but = if pool.vms.count(Set::Held) == 0 { "" } else { " but those held after a restore" };
    let no_room = || format!("no VM{but} has room for job {}, and pool \"{}\"", job.id, spec.name);
    if let Some(limit) = spec.max_vms.filter(|limit| pool.instances() - gone_vms >= *limit) {
        return Err(Reason::VmLimit.refuse(format!(
            "{} is at its limit of {limit} VMs; retry when jobs have ended, or raise max_vms",
            no_room()
        )));
    }
    if let Some(limit) = spec.max_price {
        let left = limit.nanos().saturating_sub(pool.ledger.committed_rate() - gone_rate);
        types.retain(|vm_type| vm_type.price.nanos() <= left.min(budget.cap.unwrap_or(left)));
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

/// If the pool is over a limit, the newest of its VMs that this run opened and has not yet launched.
pub(crate) fn unlaunched_past_limit(pool: &View, epoch: Epoch) -> Option<VmId> {
    let is_past = pool.spec.max_vms.is_some_and(|most| pool.instances() > most)
        || pool.spec.max_price.is_some_and(|most| pool.ledger.committed_rate() > most.nanos());
    let mut starting = is_past.then(|| pool.vms.in_set(Set::Starting).map(|host| host.vm()))?;
    starting.rfind(|vm| vm.id.epoch == epoch && vm.launch == Launch::Pending).map(|vm| vm.id)
}
