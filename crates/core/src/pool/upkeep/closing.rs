//! When an empty VM closes, and when an outdated VM drains.

use std::collections::BTreeMap;
use std::time::Duration;

use super::headroom::{self, REVIEW_EVERY};
use crate::pool::vms::{Flag, Host, Review, Set, Stock};
use crate::pool::{Chore, View};
use crate::{Launch, Timestamp, VmId, VmState};

/// Outdated VMs drain a few at a time: one for every this many open VMs, rounded up.
const REPLACED_AT_ONCE: u64 = 10;
/// While the pool has jobs, an empty VM is expected to be needed within this time. So the VM is swapped for a cheaper
/// one only after it has been empty for this long.
const PATIENCE: Duration = Duration::from_secs(600);
/// Where prices follow the market, another type must be this much cheaper to be worth a swap. Two types
/// whose prices cross back and forth would otherwise replace each other for ever.
const MARKET_MARGIN_PERCENT: u128 = 10;

/// A cache of the lowest hourly price for each number of headroom slots. It saves repeating that work for similar VMs.
pub(crate) type LeastPrices = BTreeMap<u128, Option<u128>>;

/// What to do with an empty VM.
pub(crate) enum Outcome {
    Close,
    /// Set or clear [`Flag::Overpriced`], and then review the VM again.
    MarkOverpriced(bool),
    PutOff(Review),
}

/// An empty VM whose review is due, or else one that is kept as headroom and is no longer needed.
pub(crate) fn next_to_review(pool: &View) -> Option<VmId> {
    let &(review, first) = pool.vms.lists().reviews().first()?;
    if review <= Review::At(pool.now) {
        return Some(first);
    }
    let newest = |stock| pool.vms.lists().kept(stock).next_back();
    let kept = [Stock::Booting, Stock::Retiring, Stock::Ready].map(newest);
    kept.into_iter().flatten().find(|id| !headroom::needs(pool, *id))
}

pub(crate) fn review(pool: &View, id: VmId, least: &mut LeastPrices) -> Outcome {
    let host = &pool.vms[id];
    if !headroom::needs(pool, id) {
        let time = closing_time(pool, host);
        return if time <= pool.now { Outcome::Close } else { Outcome::PutOff(Review::At(time)) };
    }
    match is_overpriced(pool, host, least) {
        is if is != host.is(Flag::Overpriced) => Outcome::MarkOverpriced(is),
        _ => Outcome::PutOff(Review::Kept(pool.vms.headroom_of(id).1)),
    }
}

/// Drains the next outdated VM. The rollout waits for new headroom to boot, and pauses while every offering is failing.
pub(crate) fn next_outdated(pool: &View) -> Option<Chore> {
    let (lists, types) = (pool.vms.lists(), pool.spec.vm_types.iter());
    let oldest = *lists.set(Set::Outdated).first()?;
    let mut doubts = types.flat_map(|vm_type| pool.offerings.doubts_of(vm_type, pool.spec));
    let all_fail = doubts.all(|doubt| doubt.is_some_and(|doubt| doubt.until > pool.now));
    // If headroom is short and no VM is on its way, a limit is in the way, and an old VM must go first.
    let is_under_way = lists.slots(Stock::Booting) > 0 || pool.vms.count(Set::Stopping) > 0;
    let waits = lists.slots(Stock::Ready) < headroom::wanted(pool) && is_under_way;
    let is_busy =
        pool.vms.count(Set::Replacing) >= pool.ledger.open_vms().div_ceil(REPLACED_AT_ONCE);
    let empty =
        lists.kept(Stock::Retiring).next_back().filter(|id| pool.vms[*id].is(Flag::Outdated));
    let drain = Chore::Drain(empty.unwrap_or(oldest), "it was launched with other settings");
    (!all_fail && !waits && !is_busy).then_some(drain)
}

/// Whether an empty VM that is needed as headroom should be replaced by a VM of a cheaper type.
fn is_overpriced(pool: &View, host: &Host, least: &mut LeastPrices) -> bool {
    let (wanted, has_no_jobs) = (headroom::wanted(pool), pool.jobs.is_empty());
    let is_idle = has_no_jobs || host.record().idle_since + PATIENCE <= pool.now;
    let soon = pool.now + (pool.spec.launching.boot_time + REVIEW_EVERY);
    if !(host.is(Flag::Overpriced) || is_idle && closing_time(pool, host) <= soon) {
        return false;
    }
    let slots = if has_no_jobs { wanted } else { wanted.min(pool.vms.headroom_of(host.vm().id).0) };
    let least =
        *least.entry(slots).or_insert_with(|| headroom::cheapest_for(pool, slots).map(|it| it.1));
    // A new spot VM of the same type would be no better, whatever this one cost when it opened.
    let vm_type = &host.vm().vm_type;
    let price = pool.catalog.current(vm_type).filter(|it| it.spot).unwrap_or(vm_type).price;
    let margin = if pool.catalog.market().has_prices() { MARKET_MARGIN_PERCENT } else { 0 };
    least
        .zip(headroom::cost_of(pool, host.room(), price, slots))
        .is_some_and(|(least, (own, _))| 100 * least < (100 - margin) * own)
}

/// When an empty VM should close: the first moment from now at which its idle time-out has passed, and little of its
/// paid time is left.
fn closing_time(pool: &View, host: &Host) -> Timestamp {
    let (vm, spec) = (host.vm(), pool.spec);
    let is_unlaunched = vm.launch == Launch::Pending && !spec.launching.boot_time.is_zero();
    let awaited = pool.now.max(pool.turned_away.kept_until(vm.id));
    if vm.draining || host.is(Flag::Outdated) {
        return pool.now;
    } else if is_unlaunched {
        return awaited;
    }
    let idle = awaited
        .max(host.record().idle_since + spec.idle_timeout)
        .max(pool.waiting.kept_until(vm.id));
    // In a pool that pays for headroom, the next caller is likely to need the VM that the last caller gave up on. So a
    // boot that has begun continues, and the VM is reviewed again once it is ready.
    let is_booting = vm.state == VmState::Starting && !vm.is_doubtful();
    let idle = match is_booting && headroom::wanted(pool) > 0 {
        true => idle.max(vm.billed_from().unwrap_or(vm.opened) + spec.launching.boot_time),
        false => idle,
    };
    let Some(from) = vm.billed_from() else { return idle };
    idle.max(from + vm.vm_type.billing.paid(idle - from).saturating_sub(spec.close_margin))
}
