//! Whether a VM's jobs would be better off on a new VM of a cheaper type.

use std::sync::Arc;
use std::time::Duration;

use super::consolidate::end_of;
use crate::index::covers;
use crate::pool::launch::opening::{self, Budget};
use crate::pool::launch::zones;
use crate::pool::vms::Room;
use crate::pool::{Offer, Prospect, Try, View};
use crate::{Job, Timestamp, Vm, VmId, VmType};

/// A replacement must be expected to cost at most this share of the old VM's remaining bill. The margin allows for jobs
/// that end early.
const MOST_OF_THE_BILL: f64 = 0.8;
/// The stricter share for a busy pool, where arriving jobs may well fill the old VM again.
const MOST_IF_BUSY: f64 = 0.3;
/// A pool counts as busy if a job on another VM is newer than this.
const LATELY: Duration = Duration::from_mins(10);

/// The cheapest new VM that holds all of these jobs, if its saving outweighs the cost of its boot and of the moves.
/// `jobs` has every job of the VM `from`, in the order in which they would move.
pub(super) fn cheaper_vm(pool: &View, from: VmId, jobs: &[Job]) -> Option<Offer> {
    let old = pool.vms[from].vm();
    let (prospect, mut types) =
        opening::best_types(pool, &jobs.first()?.spec, Try::Again, Budget::default()).ok()?;
    types.retain(|it| prospect == Prospect::Good && it.price < old.vm_type.price);
    types.sort_by_key(|it| it.price);
    let vm_type = types.into_iter().find(|it| holds_all(pool, it, jobs))?.clone();
    let clearance = zones::best(pool, &vm_type, Try::Again).1;
    repays(pool, old, &vm_type, jobs).then_some(Offer { vm_type, clearance, prospect })
}

fn holds_all(pool: &View, vm_type: &Arc<VmType>, jobs: &[Job]) -> bool {
    let (mut room, usable) =
        (Room::empty(pool.catalog.shape(vm_type).clone().into()), vm_type.usable());
    let class = |job: &Job| pool.vms.policy().class(&job.spec.resources, &usable);
    jobs.iter().all(|job| {
        let demand = &job.spec.resources;
        vm_type.suits(&job.spec)
            && class(job) == class(&jobs[0])
            && room.shape.need(demand).is_some_and(|need| covers(&room.vector(), &need))
            && room.take(demand, &room.pick_devices(demand)).is_ok()
    })
}

/// Whether replacing `old` with a VM of type `new` saves enough. Both VMs are paid for while the new one boots and the
/// jobs move.
fn repays(pool: &View, old: &Vm, new: &VmType, jobs: &[Job]) -> bool {
    let (spec, now) = (pool.spec, pool.now);
    let Some(billed_from) = old.billed_from() else { return false };
    // A job with no expected end is assumed to run for as long again as it has run.
    let end = |job: &Job| end_of(job, now).unwrap_or(now + (now - job.created));
    let last_end = jobs.iter().map(end).max().unwrap_or(now);
    let moved = now + spec.launching.boot_time + spec.consolidation.timeout;
    let newest = pool.jobs.iter().rev().map(|(_, job)| job.whole()).find(|job| job.vm != old.id);
    let is_busy = newest.is_some_and(|job| now - job.created < LATELY);
    let most = if is_busy { MOST_IF_BUSY } else { MOST_OF_THE_BILL };
    let bill = |vm_type: &VmType, life: Duration| {
        vm_type.price.as_f64() * vm_type.billing.paid(life).as_secs_f64()
    };
    let rest_of_old = |empty: Timestamp| {
        bill(&old.vm_type, empty + spec.idle_timeout - billed_from)
            - bill(&old.vm_type, now - billed_from)
    };
    rest_of_old(moved) + bill(new, last_end + spec.idle_timeout - now)
        < most * rest_of_old(last_end)
}
