//! What follows from a failed start: for its offering, for other VMs, and for the jobs that wait.

use std::sync::Arc;
use std::time::Duration;

use crate::doubt::back_off;
use crate::pool::View;
use crate::pool::vms::Set;
use crate::{Cause, Clearance, Doubt, Job, Launch, Timestamp, Vm, VmId, VmState};

/// When a job has no offering left to try, it fails once this many of its VMs have failed to start, or once it has
/// waited for this many boot time-outs.
pub(crate) const MAX_FAILED_STARTS: u8 = 3;

/// The new doubt about the offering of a VM that has failed. `None` if the failure adds nothing to
/// what is known, as when several VMs that were launched together all fail.
pub(crate) fn doubt_after(
    pool: &View,
    vm: &Vm,
    cause: Cause,
    reason: &str,
    retry: Duration,
) -> Option<Doubt> {
    let zone = pool.spec.zone_of(vm).filter(|zone| pool.spec.offers(&vm.vm_type.name, zone))?;
    let (tried, earlier) = (vm.attempt.as_ref()?.at, pool.offerings.doubt(&vm.vm_type, &zone));
    let is_news = |earlier: &Arc<Doubt>| {
        matches!(vm.clearance, Clearance::Probe(_))
            || (cause.is_after_launch() && !earlier.needs_boot)
    };
    // If a VM cleared the doubt and then failed at once, the count of failures goes on from where it was.
    let cleared = pool.offerings.cleared(&vm.vm_type, &zone);
    let undone = cleared.filter(|(at, _)| vm.ready.is_some() && is_soon_after(pool, *at));
    let failures =
        earlier.map(|it| it.failures).or(undone.map(|it| it.1)).unwrap_or(0).saturating_add(1);
    let took = (pool.now - tried).min(pool.spec.launching.boot_time);
    earlier.is_none_or(is_news).then_some(Doubt {
        vm_type: vm.vm_type.name.clone(),
        zone,
        cause,
        reason: reason.into(),
        failures,
        at: pool.now,
        until: pool.now + back_off(retry, took, failures),
        tried,
        needs_boot: cause.is_after_launch() || earlier.is_some_and(|earlier| earlier.needs_boot),
    })
}

/// Whether a VM that became ready at `ready` did so recently enough that a failure now counts as a failed start.
pub(crate) fn is_soon_after(pool: &View, ready: Timestamp) -> bool {
    pool.now - ready < pool.spec.launching.boot_time / 2
}

/// The other VMs of the same offering whose jobs should go elsewhere, now that this VM has failed.
///
/// A VM that is already launched is left to boot, unless it may be hanging in the same way. A shortage of capacity does
/// not affect it. And if it is going to die, it will do so as quickly as the failed VM did.
pub(crate) fn failing_with(pool: &View, failed: &Vm, cause: Cause) -> Vec<VmId> {
    let zone = pool.spec.zone_of(failed);
    let shares_offering = |vm: &&Arc<Vm>| {
        vm.vm_type.name == failed.vm_type.name
            && matches!(&vm.clearance, Clearance::Zone(own) if Some(own) == zone.as_ref())
    };
    let later = || pool.vms.range(failed.id..).map(|host| host.vm()).filter(shares_offering);
    let hangs = cause == Cause::NotReady && !later().any(|vm| vm.state == VmState::Ready);
    let is_suspect = |vm: &&Arc<Vm>| match vm.launch {
        Launch::Pending => true,
        Launch::Unknown => hangs || cause == Cause::Unanswered,
        Launch::Accepted(_) => hangs,
    };
    let starting = pool.vms.in_set(Set::Starting).map(|host| host.vm());
    starting.filter(shares_offering).filter(is_suspect).map(|vm| vm.id).collect()
}

/// The latest doubt, if every offering that the job could use has been tried since the job arrived, and has failed.
/// Throttling does not count as a failure here, and nor does a single VM that failed after its launch.
pub(crate) fn exhausted_by<'a>(pool: &View<'a>, job: &Job) -> Option<&'a Arc<Doubt>> {
    let failed = |doubt: &&Arc<Doubt>| {
        let may_be_chance = doubt.cause.is_after_launch() && doubt.failures == 1;
        doubt.tried >= job.created && doubt.cause != Cause::Throttled && !may_be_chance
    };
    let types = pool.catalog.affordable(&job.spec, pool.spec);
    let doubts = types.flat_map(|vm_type| pool.offerings.doubts_of(vm_type, pool.spec));
    let doubts: Option<Vec<_>> = doubts.map(|doubt| doubt.filter(failed)).collect();
    doubts?.into_iter().max_by_key(|doubt| doubt.at)
}
