//! Finds room for the jobs that are queued, and for those that wait for a boot.

use std::time::Duration;

use super::limits::{is_better_queued, price_for_passing, takes_passing_jobs};
use super::line::Position;
use crate::pool::launch::opening::{self, Budget};
use crate::pool::placement::{choose, is_good};
use crate::pool::types::expensive::Rates;
use crate::pool::vms::Flag;
use crate::pool::{Choice, Chore, Prospect, Try, View};
use crate::{Job, Timestamp, TypeRule, VmId};

/// If VMs become ready within this time, as containers and micro-VMs do, a waiting job gains nothing by going to
/// another VM. It stays with its own VM, unless that VM takes twice this long.
const MOMENT: Duration = Duration::from_secs(1);

/// Finds room for the first job in the queue. The job stays first while empty VMs close for it, so that no other job
/// takes the share of the limits that they free.
pub(crate) fn first_job(pool: &View) -> Option<Chore> {
    let Job { spec: job, serial, .. } = pool.first_queued()?;
    // A job that probed an offering would leave the queue, and lose the room that was saved for it.
    let attempt = if is_better_queued(pool, &job, None) { Try::Again } else { Try::First };
    match choose(pool, &job, pool.forecast(&job), attempt).ok()? {
        choice if is_better_queued(pool, &job, Some(&choice)) => None,
        choice if !is_good(pool, &choice) && opening::gains_by_waiting(pool, &job, pool.now) => {
            None
        }
        Choice::GiveWay(empty, _) => Some(Chore::GiveWay(empty, job.id)),
        choice => Some(Chore::Dequeue(serial, choice)),
    }
}

/// The first queued job that fits the free room of this VM.
pub(crate) fn fill_gap(pool: &View, vm: VmId) -> Option<Chore> {
    let host = pool.vms.get(vm).filter(|host| takes_passing_jobs(host))?;
    let fits = |it: Position| pool.vms.fits(host, &pool.jobs.whole(it.serial()).spec);
    Some(Chore::Dequeue(pool.queue.find(&host.room().free(), fits)?.serial(), Choice::Existing(vm)))
}

/// A new VM for a job further back in the queue, paid with money that is too little for the first job.
pub(crate) fn open_for_passing(pool: &View) -> Option<Chore> {
    let (most, first) = (price_for_passing(pool)?, pool.queue.first()?);
    let types = pool.spec.vm_types.iter().filter(|vm_type| vm_type.price.nanos() <= most);
    let positions = types.filter_map(|vm_type| {
        let suits = |it: Position| it != first && vm_type.suits(&pool.jobs.whole(it.serial()).spec);
        pool.queue.find(&vm_type.usable(), suits)
    });
    let job = pool.jobs.whole(positions.min()?.serial());
    let offer = opening::offer(pool, &job.spec, Try::First, Budget::at_most(most)).ok()?;
    (offer.prospect == Prospect::Good).then_some(Chore::Dequeue(job.serial, Choice::Open(offer)))
}

/// The serial of the oldest job that waits for a boot, and could run at once on this VM.
pub(crate) fn waiting_job_for(pool: &View, vm: VmId) -> Option<u64> {
    let host = pool
        .vms
        .get(vm)
        .filter(|it| it.vm().runs_new_jobs() && it.takes_jobs() && !it.is(Flag::Saved))?;
    let is_auto = pool.spec.type_rule == TypeRule::Auto;
    // A job whose own VM is likely to start does not leave it for expensive room.
    let stays = |job: &Job| {
        is_auto
            && own_vm_opened(pool, job).is_some()
            && Rates::new(pool, &job.spec, Try::Again).avoids(host)
    };
    let fits = |serial| {
        let job = &pool.jobs.whole(serial);
        pool.vms.fits(host, &job.spec) && !stays(job)
    };
    pool.waiting.find(&host.room().free(), fits)
}

/// Until when a waiting job should stay with its own VM. `None` unless the `ready` VM booted within a [`MOMENT`].
pub(crate) fn stays_until(pool: &View, serial: u64, ready: VmId) -> Option<Timestamp> {
    let (until, ready) =
        (own_vm_opened(pool, &pool.jobs.whole(serial))? + 2 * MOMENT, pool.vms[ready].vm());
    (ready.ready? - ready.billed_from()? < MOMENT && until > pool.now).then_some(until)
}

/// When a waiting job's VM opened, if that VM is still likely to start.
fn own_vm_opened(pool: &View, job: &Job) -> Option<Timestamp> {
    let vm = pool.vms.get(job.vm)?.vm();
    (vm.state.is_open() && !vm.is_doubtful()).then_some(vm.opened)
}
