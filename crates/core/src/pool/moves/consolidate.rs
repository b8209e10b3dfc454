//! Decides which jobs to ask to move: jobs on draining VMs, and jobs that keep an underused VM open.
//!
//! The search runs in *rounds*. A round begins at a tick, so that it does not slow down Place and Release.

use std::cmp::Reverse;
use std::ops::Bound::{Excluded, Unbounded};

use super::replace;
use super::under_way::{Purpose, Round};
use crate::pool::placement::{choose, is_good};
use crate::pool::types::expensive::Rates;
use crate::pool::upkeep::headroom;
use crate::pool::vms::{Flag, Host, Set, Stock, slots_on};
use crate::pool::{Choice, Chore, Try, View};
use crate::{Job, Marks, Timestamp, VmId};

/// A round ends after this many VMs whose jobs have nowhere to go.
const MISSES: u32 = 16;
/// A round ends after it has looked at this many VMs in all.
const LOOKS: u32 = 1024;
/// The search for a job's new place gives up on a VM type after this many VMs that have room but do not suit the job.
const TARGETS: usize = 64;

/// Scratch copies of the VMs on which a plan has reserved room so far.
type Copies = foldhash::HashMap<VmId, Host>;

/// When the next round should begin. `None` if it would have nothing to do.
pub(crate) fn next_round(pool: &View) -> Option<Timestamp> {
    let can_empty = pool.vms.lists().to_empty().first().is_some_and(|it| can_pay_for(pool, it.0));
    let has_work = can_empty || pool.vms.count(Set::ToEvacuate) > 0;
    (has_work && !pool.activity.is_shut_down()).then_some(pool.moves.round().next)
}

/// A new round if one is due, and otherwise the current one.
pub(crate) fn round_at_tick(pool: &View) -> Round {
    let (round, next) = (pool.moves.round(), pool.now + pool.spec.consolidation.interval);
    match next_round(pool).is_some_and(|at| at <= pool.now) {
        true => Round { next, looks_left: LOOKS, misses_left: MISSES, candidate: None, ..round },
        false => round,
    }
}

/// Continues the current round until it finds a chore or ends. Returns the round's progress, and any chore.
pub(crate) fn continue_round(pool: &View) -> (Round, Option<Chore>) {
    let (mut round, lists) = (pool.moves.round(), pool.vms.lists());
    while round.looks_left > 0 && round.misses_left > 0 {
        round.looks_left -= 1;
        let mut draining = lists
            .set(Set::ToEvacuate)
            .range((round.drained.map_or(Unbounded, Excluded), Unbounded));
        if let Some(&vm) = draining.next().filter(|_| round.candidate.is_none()) {
            match evacuate(pool, vm) {
                Some(chore) => return (round, Some(chore)),
                None => round.drained = Some(vm),
            }
            continue;
        }
        round.drained = None;
        let mut rest =
            lists.to_empty().range((round.candidate.map_or(Unbounded, Excluded), Unbounded));
        // Jobs that wait at the pool's limits have the first claim to any room.
        let next = rest.next().filter(|it| !pool.has_jobs_at_limit() && can_pay_for(pool, it.0));
        let Some(&(jobs, Reverse(vm))) = next else { break };
        round.candidate = Some((jobs, Reverse(vm)));
        if is_worth_emptying(pool, vm) {
            match way_to_empty(pool, vm) {
                Some(chore) => return (round, Some(chore)),
                None => round.misses_left -= 1,
            }
        }
    }
    (Round { looks_left: 0, ..round }, None)
}

fn can_pay_for(pool: &View, moves: u32) -> bool {
    // The credit is a sum of hundredths, and may fall just short of a whole number.
    pool.spec.consolidation.moves_per_100_jobs > 0.0 && pool.moves.credit() + 1e-6 >= moves.into()
}

/// Finds a new place for one of a draining VM's jobs. The place is chosen as for a new job, but its VM must be ready or
/// likely to start.
fn evacuate(pool: &View, vm: VmId) -> Option<Chore> {
    let can_move = |job: &Job| {
        job.marks.has(Marks::MOVABLE)
            && !pool.moves.all().contains_key(&job.serial)
            && !pool.moves.is_resting(vm, Purpose::Escape(job.serial), pool.now)
    };
    pool.jobs_on(vm).filter(can_move).take(MISSES as usize).find_map(|job| {
        // An offering that is not in doubt comes first. Failing that, the job probes one whose back-off has ended.
        [Try::Again, Try::First].into_iter().find_map(|attempt| {
            let choice = choose(pool, &job.spec, job.forecast, attempt).ok()?;
            let is_saved = matches!(&choice, Choice::Existing(vm) if pool.vms[*vm].is(Flag::Saved));
            (is_good(pool, &choice) && !is_saved).then_some(Chore::Evacuate(job.serial, choice))
        })
    })
}

/// Whether moving the VM's jobs now would end its bill sooner than doing nothing, or moving them later.
fn is_worth_emptying(pool: &View, id: VmId) -> bool {
    let (spec, vm, now) = (pool.spec, pool.vms[id].vm(), pool.now);
    let Some(from) = vm.billed_from().filter(|_| !pool.moves.is_resting(id, Purpose::Saving, now))
    else {
        return false;
    };
    let paid_until =
        |empty: Timestamp| from + vm.vm_type.billing.paid(empty + spec.idle_timeout - from);
    let moved = now + spec.consolidation.timeout;
    // While the VM's time is already paid for, it is better to wait, since the jobs may end by themselves.
    let next_chance = moved + spec.close_margin + 2 * spec.consolidation.interval;
    let last_end =
        || pool.jobs_on(id).try_fold(now, |last, job| Some(last.max(end_of(&job, now)?)));
    paid_until(next_chance) > paid_until(moved)
        && last_end().is_none_or(|end| paid_until(end) > paid_until(moved))
}

/// A plan to empty this VM: by moving its jobs to open VMs, or else to one new VM that is cheaper.
fn way_to_empty(pool: &View, from: VmId) -> Option<Chore> {
    let share = |job: &Job| pool.vms[from].room().shape.share(&job.spec.resources);
    let mut jobs = Vec::from_iter(pool.jobs_on(from));
    jobs.sort_by(|a, b| share(b).total_cmp(&share(a)));
    pool.vms.has_shared_ports(jobs.iter().map(|job| job.spec.port_count()).sum()).then_some(())?;
    places_for(pool, from, &jobs).map(|places| Chore::Vacate(from, places)).or_else(|| {
        let offer = replace::cheaper_vm(pool, from, &jobs)?;
        let serials = jobs.iter().map(|job| job.serial).collect();
        keeps_headroom(pool, from, &Copies::default())
            .then_some(Chore::Replace(from, offer, serials))
    })
}

/// An open VM for each of these jobs, in order. `None` unless every job finds a VM, and the VM `from` could then close.
fn places_for(pool: &View, from: VmId, jobs: &[Job]) -> Option<Vec<(u64, VmId)>> {
    let (mut places, mut copies) = (Vec::new(), Copies::default());
    for job in jobs {
        let vm = target_for(pool, job, &copies)?;
        let copy = copies.entry(vm).or_insert_with(|| pool.vms[vm].clone());
        let devices = copy.allot(&job.spec, pool.spec.launching.ports, None);
        places.push((job.serial, vm));
        copy.reserve(&Job { vm, devices, ..job.clone() }).ok()?;
    }
    keeps_headroom(pool, from, &copies).then_some(places)
}

/// Whether the pool would still have its headroom without the VM `from`, once the jobs have moved. If not, the moves
/// save nothing, because that VM or a replacement would be kept open as headroom.
fn keeps_headroom(pool: &View, from: VmId, copies: &Copies) -> bool {
    let left = copies.iter().map(|(vm, copy)| (*vm, slots_on(pool.spec, copy)));
    let used_up = left.chain([(from, 0)]).map(|(vm, left)| match pool.vms.headroom_of(vm) {
        (slots, Stock::Ready) => slots.saturating_sub(left.into()),
        _ => 0,
    });
    pool.vms.lists().slots(Stock::Ready) - used_up.sum::<u128>() >= headroom::wanted(pool)
}

/// The VM to move a job to: the first ready VM that has room and already has other jobs. A more expensive VM qualifies
/// only if the job is unlikely to be left alone on it, and so keep it open at a loss.
fn target_for(pool: &View, job: &Job, copies: &Copies) -> Option<VmId> {
    let (price, rates) =
        (pool.vms[job.vm].vm().vm_type.price, Rates::new(pool, &job.spec, Try::Again));
    pool.vms.first_that_suits(&job.spec, copies, TARGETS, |host| {
        let (vm, ends) = (host.vm(), || pool.jobs_on(host.vm().id).map(|it| end_of(&it, pool.now)));
        let outlasts_job =
            || end_of(job, pool.now).is_some_and(|own| ends().flatten().any(|end| end >= own));
        // If the jobs' ends are unknown, each is equally likely to end last, so each bears an equal share of the price.
        let is_busy = || {
            let each = vm.vm_type.price.as_f64() / (host.jobs().len() + 1) as f64;
            host.room().fullness() >= 0.5
                && ends().any(|end| end.is_none())
                && each <= price.as_f64()
        };
        // A VM that the pool has tried to empty may be emptied again, and the job must not be sent back and forth.
        let is_staying = || !pool.moves.has_failed_to_empty(vm.id);
        vm.id != job.vm
            && vm.runs_new_jobs()
            && !(host.is(Flag::Saved) || host.jobs().is_empty() || rates.avoids(host))
            && pool.vms.admits(host, &job.spec)
            && (vm.vm_type.price <= price || is_staying() && (is_busy() || outlasts_job()))
    })
}

/// When a job is expected to end. `None` if nothing is known, or if it is overdue.
pub(super) fn end_of(job: &Job, now: Timestamp) -> Option<Timestamp> {
    // An `expected_duration` counts from the job's start, which is not known for a job that was queued.
    let hint = job.spec.expected_duration.filter(|_| !job.marks.has(Marks::QUEUED));
    hint.map(|span| job.created + span).or(job.forecast.map(|it| it.end)).filter(|end| *end > now)
}
