//! Room that is kept free ahead of jobs: how much is wanted, which VMs it keeps, and on what type.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::filing::{Review, Stock};
use super::opening::Freed;
use super::room::Room;
use super::{Chore, Host, Pool, Try};
use crate::{Headroom, HeadroomUnit, PoolSpec, Timestamp, VmId, VmType};

/// Between looks at whether another type would serve for less.
const LOOK_EVERY: Duration = Duration::from_secs(60);
/// While the pool has jobs, an empty VM is expected to be needed within this time.
const PATIENCE: Duration = Duration::from_secs(600);

impl Pool {
    pub(super) fn stock(&self, stock: Stock) -> u128 {
        self.slots[stock as usize]
    }

    pub(super) fn slots_wanted(&self, now: Timestamp) -> u128 {
        let cold = self.record.shut_down || self.headroom_ends().is_some_and(|at| at <= now);
        self.spec().headroom.as_ref().filter(|_| !cold).map_or(0, |headroom| headroom.jobs.into())
    }

    fn headroom_ends(&self) -> Option<Timestamp> {
        let idle_after = self.spec().headroom.as_ref()?.idle_after?;
        self.jobs.is_empty().then(|| self.record.idle_since + idle_after)
    }

    pub(super) fn headroom_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let has_choice =
            self.spec().headroom.is_some() && self.shapes.len() > 1 && self.hosts.len() > 0;
        let look = has_choice.then(|| self.headroom_look.max(now));
        self.headroom_ends().filter(|at| *at > now).into_iter().chain(look).min()
    }

    pub(super) fn newest_kept(&self, stock: Stock) -> Option<VmId> {
        self.kept(stock).next_back()
    }

    fn kept(&self, stock: Stock) -> impl DoubleEndedIterator<Item = VmId> {
        let kept = Review::Kept(stock);
        self.reviews.range((kept, VmId::NONE)..=(kept, VmId::MAX)).map(|(_, id)| *id)
    }

    /// A VM that is still booting stands in for no ready one, and a retiring one for no other.
    pub(super) fn is_needed(&self, host: &Host, wanted: u128) -> bool {
        let (own, stock) = (u128::from(host.filed.slots), host.filed.stock);
        let alike = if stock == Stock::Ready { 0 } else { self.stock(stock) };
        own > 0 && self.stock(Stock::Ready) + alike - own < wanted
    }

    /// At a limit, headroom waits: the end of a VM brings another round of chores. Jobs come first.
    pub(super) fn more_headroom(&self, wanted: u128, now: Timestamp) -> Option<Chore> {
        let short = wanted.saturating_sub(self.stock(Stock::Ready) + self.stock(Stock::Booting));
        let headroom = self.spec().headroom.as_ref().filter(|_| short > 0 && self.is_calm())?;
        let (job, costly) =
            (headroom.job(), self.kept(Stock::Retiring).find(|id| self.hosts[id].costly));
        let offered = self.best_types(&job, Try::First, Freed::default(), now).ok();
        let cheapest = match self.jobs.is_empty() {
            true => self.cheapest_for(wanted, now),
            false => costly.and_then(|_| self.cheapest_for(short, now)),
        };
        let is_cheapest =
            |vm_type: &&Arc<VmType>| cheapest.is_none_or(|(it, _)| it.name == vm_type.name);
        let rates = self.rates(&job, Try::Again, now);
        if let Some((prospect, mut types)) = offered {
            types.retain(|vm_type| {
                is_cheapest(vm_type) && !rates.shuns_type(self.shape_of(vm_type))
            });
            if !types.is_empty() {
                let offer = self.offer_among(&job, &[], (prospect, types), Try::First, now);
                return Some(Chore::Open(offer, Box::new(job)));
            }
        }
        // A limit is in the way of the cheaper VM, so the costly one must go first.
        let is_stuck =
            self.jobs.is_empty() && self.sets.stopping.is_empty() && self.sets.starting.is_empty();
        let is_sure = |(vm_type, _)| self.is_on_offer(vm_type, Try::Again, now);
        costly.filter(|_| is_stuck && cheapest.is_some_and(is_sure)).map(Chore::Close)
    }

    /// Whether an empty VM that is needed as headroom should make way for a cheaper type.
    ///
    /// `least` keeps the lowest price for each number of slots, since many VMs are alike.
    pub(super) fn is_costly(
        &self,
        host: &Host,
        wanted: u128,
        least: &mut BTreeMap<u128, Option<u128>>,
        now: Timestamp,
    ) -> bool {
        let is_idle = self.jobs.is_empty() || host.record.idle_since + PATIENCE <= now;
        let lead = self.spec().launching.boot_time + LOOK_EVERY;
        if self.shapes.len() < 2
            || !(host.costly || is_idle && self.closing_time(host, now) <= now + lead)
        {
            return false;
        }
        let slots = if self.jobs.is_empty() { wanted } else { wanted.min(host.filed.slots.into()) };
        let least = *least
            .entry(slots)
            .or_insert_with(|| self.cheapest_for(slots, now).map(|(_, rate)| rate));
        least.zip(self.cost_of(&host.room, slots)).is_some_and(|(least, (own, _))| least < own)
    }

    /// The sound type that gives this many slots for least, within what the limits can ever leave.
    fn cheapest_for(&self, slots: u128, now: Timestamp) -> Option<(&VmType, u128)> {
        let (spec, job) = (self.spec(), self.spec().headroom.as_ref()?.job());
        let has_limit = spec.max_vms.is_some() || spec.max_price.is_some();
        if self.shapes.len() < 2
            || has_limit && !(self.strays.is_empty() && self.sets.held.is_empty())
        {
            return None;
        }
        let rates = self.rates(&job, Try::Again, now);
        // With no job to probe a type that is due for it, headroom must.
        let is_probed = |vm_type: &VmType| {
            self.sets.starting.iter().any(|id| self.hosts[id].vm().vm_type.name == vm_type.name)
        };
        let sound = self.shapes.iter().filter(|shape| match self.jobs.is_empty() {
            true => self.is_on_offer(&shape.vm_type, Try::First, now) || is_probed(&shape.vm_type),
            false => self.is_on_offer(&shape.vm_type, Try::Again, now),
        });
        let costs = sound.filter(|shape| !rates.shuns_type(shape)).filter_map(|shape| {
            let (rate, vms) = self.cost_of(&Room::empty(Arc::new(shape.clone())), slots)?;
            let is_allowed = spec.max_vms.is_none_or(|most| vms <= most.into())
                && spec.max_price.is_none_or(|most| rate <= most.nanos());
            is_allowed.then_some((&*shape.vm_type, rate))
        });
        costs.min_by_key(|(_, rate)| *rate)
    }

    /// The price an hour, and the number, of the VMs of one type that give this many slots.
    fn cost_of(&self, empty: &Room, slots: u128) -> Option<(u128, u128)> {
        let each = self.spec().slots_in(empty, true);
        let vms = (each > 0).then(|| slots.div_ceil(each.into()))?;
        Some((vms * empty.shape.vm_type.price.nanos(), vms))
    }

    /// Has the VMs that are kept looked at again, and stops counting on room that jobs would shun.
    pub(super) fn look_at_headroom(&mut self, now: Timestamp) -> Option<()> {
        let job = self
            .spec()
            .headroom
            .as_ref()
            .filter(|_| self.headroom_look <= now)
            .map(Headroom::job)?;
        self.headroom_look = now + LOOK_EVERY;
        let (rates, mut has_changed) = (self.rates(&job, Try::Again, now), false);
        for shelf in &mut self.shelves {
            let is_dear = rates.shuns_type(&shelf.shape);
            has_changed |= std::mem::replace(&mut shelf.is_dear, is_dear) != is_dear;
        }
        let ids = match has_changed {
            true => self.hosts.ids(),
            false => self.kept(Stock::Retiring).chain(self.kept(Stock::Ready)).collect(),
        };
        ids.into_iter().try_for_each(|id| self.refile(id))
    }
}

impl PoolSpec {
    /// What a VM's room counts for as headroom.
    pub(super) fn slots_in(&self, room: &Room, is_empty: bool) -> u64 {
        match (&self.headroom, self.headroom_unit) {
            (None, _) => 0,
            (Some(headroom), HeadroomUnit::Jobs) => room.slots(&headroom.resources),
            (Some(headroom), HeadroomUnit::Vms) => {
                (is_empty && room.shape.need(&headroom.resources).is_some()).into()
            }
        }
    }
}
