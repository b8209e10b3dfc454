//! Headroom is room that is kept free, so that jobs need not wait for a boot. This module plans how much is wanted, and
//! on which VM type. Headroom is counted in *slots*: a slot is room for one job of a given size, or one empty VM.

use std::sync::Arc;
use std::time::Duration;

use crate::pool::launch::opening::{self, Budget};
use crate::pool::launch::zones::is_available;
use crate::pool::types::expensive::Rates;
use crate::pool::vms::{Flag, Room, Set, Stock, headroom_slots};
use crate::pool::{Chore, Try, View};
use crate::{Price, Timestamp, VmId, VmType};

/// How often to consider whether another type would give the headroom for less.
pub(crate) const REVIEW_EVERY: Duration = Duration::from_secs(60);

/// How many slots the pool wants just now.
pub(crate) fn wanted(pool: &View) -> u128 {
    let is_given_up =
        pool.activity.is_shut_down() || ends_at(pool).is_some_and(|at| at <= pool.now);
    pool.spec.headroom.as_ref().filter(|_| !is_given_up).map_or(0, |headroom| headroom.jobs.into())
}

/// When a pool with no jobs gives up its headroom.
pub(super) fn ends_at(pool: &View) -> Option<Timestamp> {
    let idle_after = pool.spec.headroom.as_ref()?.idle_after?;
    pool.jobs.is_empty().then(|| pool.activity.idle_since() + idle_after)
}

/// Whether the pool would be short of headroom without this VM.
///
/// A booting VM cannot stand in for a ready VM, nor for one that is nearer to being ready. A
/// [retiring](Stock::Retiring) VM can stand in only for another retiring VM.
pub(super) fn needs(pool: &View, vm: VmId) -> bool {
    let ((own, stock), lists) = (pool.vms.headroom_of(vm), pool.vms.lists());
    let is_nearer = stock == Stock::Booting && lists.kept(stock).next_back() > Some(vm);
    let others = match stock {
        Stock::Ready => lists.slots(stock) - own,
        _ if is_nearer => lists.slots(Stock::Ready),
        _ => lists.slots(Stock::Ready) + lists.slots(stock) - own,
    };
    own > 0 && others < wanted(pool)
}

/// Opens a VM if headroom is short. Jobs that wait at a limit come first. If a limit is in the way, this is tried again
/// whenever a VM ends.
pub(crate) fn top_up(pool: &View) -> Option<Chore> {
    let (wanted, lists) = (wanted(pool), pool.vms.lists());
    let short = wanted.saturating_sub(lists.slots(Stock::Ready) + lists.slots(Stock::Booting));
    let job = pool.spec.headroom.as_ref().filter(|_| short > 0 && !pool.has_jobs_at_limit())?.job();
    let overpriced = lists.kept(Stock::Retiring).find(|id| pool.vms[*id].is(Flag::Overpriced));
    let cheapest = match pool.jobs.is_empty() {
        true => cheapest_for(pool, wanted),
        false => overpriced.and_then(|_| cheapest_for(pool, short)),
    };
    if let Ok((prospect, mut types)) =
        opening::best_types(pool, &job, Try::First, Budget::default())
    {
        let rates = Rates::new(pool, &job, Try::Again);
        types.retain(|it| cheapest.is_none_or(|(cheapest, _)| cheapest.name == it.name));
        types.retain(|it| !rates.avoids_type(pool.catalog.shape(it)));
        if !types.is_empty() {
            let offer = opening::offer_among(pool, &job, &[], (prospect, types), Try::First);
            return Some(Chore::Open(offer, Box::new(job)));
        }
    }
    // A limit is in the way of the cheaper VM, so the overpriced one must close first.
    let is_stuck =
        pool.jobs.is_empty() && pool.vms.count(Set::Stopping) + pool.vms.count(Set::Starting) == 0;
    let is_sure = |(vm_type, _)| is_available(pool, vm_type, Try::Again);
    overpriced.filter(|_| is_stuck && cheapest.is_some_and(is_sure)).map(Chore::Close)
}

/// The type that provides this many slots most cheaply, with their total hourly price. The type must be likely to
/// start, and its VMs must fit within the pool's limits.
pub(super) fn cheapest_for<'a>(pool: &View<'a>, slots: u128) -> Option<(&'a VmType, u128)> {
    let (spec, job) = (pool.spec, pool.spec.headroom.as_ref()?.job());
    let has_others = !pool.strays.all().is_empty() || pool.vms.count(Set::Held) > 0;
    if spec.vm_types.len() < 2 || spec.has_limit() && has_others {
        return None;
    }
    let rates = Rates::new(pool, &job, Try::Again);
    // While the pool has no job to probe a type whose back-off has ended, a headroom VM must be the probe.
    let is_probed =
        |it: &VmType| pool.vms.in_set(Set::Starting).any(|host| host.vm().vm_type.name == it.name);
    let sound = pool.catalog.shapes().filter(|shape| match pool.jobs.is_empty() {
        true => is_available(pool, &shape.vm_type, Try::First) || is_probed(&shape.vm_type),
        false => is_available(pool, &shape.vm_type, Try::Again),
    });
    let costs = sound.filter(|shape| !rates.avoids_type(shape)).filter_map(|shape| {
        let (rate, vms) =
            cost_of(pool, &Room::empty(Arc::clone(shape)), shape.vm_type.price, slots)?;
        let is_allowed = spec.max_vms.is_none_or(|most| vms <= most.into())
            && spec.max_price.is_none_or(|most| rate <= most.nanos());
        is_allowed.then_some((&*shape.vm_type, rate))
    });
    costs.min_by_key(|(_, rate)| *rate)
}

/// The total hourly price and the number of the VMs that provide this many slots, if each has the room `empty`.
pub(super) fn cost_of(
    pool: &View,
    empty: &Room,
    price: Price,
    slots: u128,
) -> Option<(u128, u128)> {
    let each = headroom_slots(pool.spec, empty, true);
    let vms = (each > 0).then(|| slots.div_ceil(each.into()))?;
    Some((vms * price.nanos(), vms))
}
