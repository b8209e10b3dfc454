//! Decides what to do with a *blocked* VM: one that may not be launched, because its offering is in doubt.

use super::opening::{Budget, empty_vms, prospect};
use super::zones;
use crate::pool::{Prospect, Try, View};
use crate::{Clearance, Job, JobSpec, Launch, Timestamp, VmId, VmType};

pub(crate) enum Replan {
    Wait,
    /// The VM may go ahead, with this clearance.
    Clear(Clearance),
    /// The VM closes and its jobs are placed again, because one of them can do better on a new VM.
    Close,
}

pub(crate) fn plan(pool: &View, id: VmId) -> Replan {
    let (vm, earliest) = (pool.vms[id].vm(), Timestamp::MIN);
    // `own` is this VM's prospect of starting. `otherwise` is the plan unless a new VM would have a better prospect.
    let (own, otherwise) = match (&vm.launch, pool.offerings.doubt_of(vm, pool.spec)) {
        (Launch::Pending, _) if !is_still_offered(pool, &vm.vm_type) => return Replan::Close,
        (Launch::Pending, _) => match zones::best(pool, &vm.vm_type, Try::Again) {
            (Prospect::Good, sound) => return Replan::Clear(sound),
            (own @ Prospect::LastResort(_), probe) => (own, Replan::Clear(probe)),
            (Prospect::Blocked(_), _) => (Prospect::Blocked(earliest), Replan::Wait),
        },
        (_, None) => {
            return Replan::Clear(Clearance::Zone(pool.spec.zone_of(vm).unwrap_or_default()));
        }
        // A launch that has had no answer is hardly more promising than an offering that failed earlier.
        (Launch::Unknown, Some(doubt)) => (Prospect::LastResort(doubt.at), Replan::Wait),
        (Launch::Accepted(_), Some(_)) => (Prospect::LastResort(earliest), Replan::Wait),
    };
    if can_do_better(pool, id, own) { Replan::Close } else { otherwise }
}

/// Whether this VM type is still configured, unchanged. For a spot type, a new price does not count as a change.
fn is_still_offered(pool: &View, vm_type: &VmType) -> bool {
    pool.catalog.current(vm_type).is_some_and(|now| now.spot || now.price == vm_type.price)
}

/// Whether a new VM would give one of this VM's jobs a better prospect than `own`.
fn can_do_better(pool: &View, id: VmId, own: Prospect) -> bool {
    let (host, present) = (&pool.vms[id], Budget::default());
    let budget = if host.vm().launch == Launch::Pending { present.without(host) } else { present };
    let gains = |job: &JobSpec| prospect(pool, job, budget).is_some_and(|new| new < own);
    if let Some(headroom) = pool.spec.headroom.as_ref().filter(|_| host.jobs().is_empty()) {
        return gains(&headroom.job());
    }
    let widest = without_empty_vms(pool, budget, id);
    pool.jobs_on(id)
        .any(|job| gains(&job.spec) || prospect(pool, &job.spec, widest) == Some(Prospect::Good))
}

/// The jobs of a VM that is about to close, ordered so that the job with the best prospect elsewhere comes first.
///
/// The order matters at a limit. If another job came first, it would open the same kind of VM again, and the whole
/// cycle would repeat.
pub(crate) fn jobs_by_prospect(pool: &View, id: VmId) -> Vec<Job> {
    let budget = Budget::default().without(&pool.vms[id]);
    let (widest, mut jobs) =
        (without_empty_vms(pool, budget, id), Vec::from_iter(pool.jobs_on(id)));
    jobs.sort_by_cached_key(|job| {
        let best = prospect(pool, &job.spec, widest).filter(|it| *it == Prospect::Good);
        best.or_else(|| prospect(pool, &job.spec, budget))
            .unwrap_or(Prospect::Blocked(Timestamp::MAX))
    });
    jobs
}

/// The budget that there would be if all empty VMs other than `id` closed too.
fn without_empty_vms(pool: &View, budget: Budget, id: VmId) -> Budget {
    let empty = if pool.spec.has_limit() { empty_vms(pool) } else { Vec::new() };
    empty.into_iter().filter(|host| host.vm().id != id).fold(budget, Budget::without)
}
