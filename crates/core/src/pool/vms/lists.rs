//! Lists of the VMs that need some kind of attention, so that no decision has to look at every VM.
//!
//! [`Listed::of`] says where one VM belongs. After each change to a VM, [`Lists::update`] moves it
//! from where it was listed to where it now belongs.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::host::{Flag, Host};
use super::room::Room;
use super::type_index::{IndexKey, Tier};
use crate::policy::OpenVm;
use crate::{Clearance, HeadroomUnit, PoolSpec, Timestamp, VmId, VmState};

/// A VM that is this full is not worth emptying. It is left off the list, so that each round of the search for moves
/// spends its effort on better candidates.
const FULL: f64 = 0.9;

/// The sets of VMs that a pool keeps up to date. A VM can be in several.
#[derive(Clone, Copy)]
pub(crate) enum Set {
    Starting,
    /// VMs that are starting, and may not be launched for now.
    Blocked,
    /// VMs that are starting as the probe of an offering in doubt.
    Probing,
    Stopping,
    /// Open VMs that are held after a restore.
    Held,
    /// Outdated VMs that still take jobs.
    Outdated,
    /// Outdated VMs that are draining.
    Replacing,
    /// Ready VMs that are draining, and have a movable job that is not yet moving.
    ToEvacuate,
}

/// A kind of headroom: how far a VM's free room can be counted on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stock {
    /// The VM is ready, but will soon drain or costs too much, so it serves only until it is replaced.
    Retiring,
    #[default]
    Ready,
    Booting,
}

/// When to consider closing an empty VM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Review {
    At(Timestamp),
    /// The VM is kept as headroom, and is considered again once it is no longer needed for that.
    Kept(Stock),
}

/// Everywhere that one VM is listed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Listed {
    /// The VM's key in its fit index. `None` if it takes no jobs.
    pub(super) key: Option<IndexKey>,
    /// How many jobs of the headroom's size it has room for.
    pub(super) slots: u64,
    pub(super) stock: Stock,
    /// `None` unless the VM is open, empty and not held.
    pub(super) review: Option<Review>,
    /// Whether the VM is in each [`Set`], in the order of that enum.
    sets: [bool; 8],
    /// How many jobs the VM has, if it could be emptied by moving them.
    to_move: Option<u32>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Lists {
    sets: [BTreeSet<VmId>; 8],
    reviews: BTreeSet<(Review, VmId)>,
    /// The slots of headroom on all VMs together, for each [`Stock`].
    slots: [u128; 3],
    to_empty: BTreeSet<(u32, Reverse<VmId>)>,
}

impl Lists {
    pub(crate) fn set(&self, set: Set) -> &BTreeSet<VmId> {
        &self.sets[set as usize]
    }

    /// The open VMs that are empty and not held, by when to consider closing them.
    pub(crate) fn reviews(&self) -> &BTreeSet<(Review, VmId)> {
        &self.reviews
    }

    /// The empty VMs that are kept as one kind of headroom, oldest first.
    pub(crate) fn kept(&self, stock: Stock) -> impl DoubleEndedIterator<Item = VmId> {
        let kept = Review::Kept(stock);
        self.reviews.range((kept, VmId::NONE)..=(kept, VmId::MAX)).map(|(_, id)| *id)
    }

    /// How many jobs of the headroom's size would fit on the VMs of one kind.
    pub(crate) fn slots(&self, stock: Stock) -> u128 {
        self.slots[stock as usize]
    }

    /// The VMs that moves could empty, each with its number of jobs. Those with the fewest jobs come
    /// first, and among those the newest.
    pub(crate) fn to_empty(&self) -> &BTreeSet<(u32, Reverse<VmId>)> {
        &self.to_empty
    }

    pub(super) fn update(&mut self, id: VmId, was: &Listed, new: &Listed) {
        self.slots[was.stock as usize] -= u128::from(was.slots);
        self.slots[new.stock as usize] += u128::from(new.slots);
        let [old_review, review] = [was, new].map(|it| it.review.map(|review| (review, id)));
        replace(&mut self.reviews, old_review, review);
        let [old_jobs, jobs] = [was, new].map(|it| it.to_move.map(|jobs| (jobs, Reverse(id))));
        replace(&mut self.to_empty, old_jobs, jobs);
        if was.sets != new.sets {
            for (at, set) in self.sets.iter_mut().enumerate() {
                replace(set, was.sets[at].then_some(id), new.sets[at].then_some(id));
            }
        }
    }
}

fn replace<T: Ord>(set: &mut BTreeSet<T>, old: Option<T>, new: Option<T>) {
    if old != new {
        old.inspect(|old| _ = set.remove(old));
        set.extend(new);
    }
}

impl Listed {
    pub(super) fn with_review(self, review: Option<Review>) -> Self {
        Self { review, ..self }
    }

    /// Works out where a VM belongs. `rank` is the policy's rank for it. `is_expensive` says that jobs of the
    /// headroom's size avoid the VM's type.
    pub(super) fn of(host: &Host, spec: &PoolSpec, rank: u64, is_expensive: bool) -> Self {
        let (vm, outdated) = (host.vm(), host.is(Flag::Outdated));
        let (starting, ready) = (vm.state == VmState::Starting, vm.state == VmState::Ready);
        let booting = starting && !spec.launching.boot_time.is_zero();
        let tier = match host {
            _ if vm.is_doubtful() => Tier::Doubtful,
            host if host.is(Flag::Saved) => Tier::Saved,
            _ if booting => Tier::Booting,
            host if spec.headroom_unit == HeadroomUnit::Vms && host.is_empty() => Tier::KeptEmpty,
            _ => Tier::Ready,
        };
        let order = if host.is_spare(spec.headroom_unit) { u64::MAX } else { host.record().order };
        let is_headroom = host.takes_jobs() && !(starting && outdated);
        let is_retiring = outdated || host.is(Flag::Ageing) || host.is(Flag::Overpriced);
        let (movable, outgoing) = host.movable_and_outgoing();
        let can_be_emptied = movable > 0
            && movable == host.jobs().len()
            && ready
            && host.takes_jobs()
            && host.incoming().is_empty()
            && host.room().fullness() < FULL;
        Self {
            key: host.takes_jobs().then_some(IndexKey { tier, rank, order, vm: vm.id }),
            slots: if is_headroom { slots_on(spec, host) } else { 0 },
            stock: match booting {
                true => Stock::Booting,
                false if is_retiring || is_expensive => Stock::Retiring,
                false => Stock::Ready,
            },
            review: (vm.state.is_open() && !vm.held && host.is_empty())
                .then_some(Review::At(Timestamp::MIN)),
            sets: [
                starting,
                starting && vm.clearance == Clearance::Blocked,
                vm.is_probe(),
                vm.state == VmState::Stopping,
                vm.is_held(),
                outdated && vm.takes_jobs(),
                outdated && vm.state.is_open() && vm.draining,
                ready && vm.draining && !vm.held && movable > outgoing,
            ],
            to_move: can_be_emptied.then_some(movable as u32),
        }
    }
}

/// How many slots of headroom a VM provides. If jobs on the VM have used ports, the next jobs will probably need them
/// too, so each slot then needs a free port.
pub(crate) fn slots_on(spec: &PoolSpec, host: &Host) -> u64 {
    let slots = headroom_slots(spec, host.room(), host.is_empty());
    let ports = host.ports().filter(|_| slots > 0 && !host.is_empty());
    ports.map_or(slots, |ports| slots.min(ports.free_in(spec.launching.ports) as u64))
}

/// How many slots of headroom a VM's room counts for. A slot is one job or one empty VM, as the settings say.
pub(crate) fn headroom_slots(spec: &PoolSpec, room: &Room, is_empty: bool) -> u64 {
    match (&spec.headroom, spec.headroom_unit) {
        (None, _) => 0,
        (Some(headroom), HeadroomUnit::Jobs) => room.slots(&headroom.resources),
        (Some(headroom), HeadroomUnit::Vms) => {
            (is_empty && room.shape.need(&headroom.resources).is_some()).into()
        }
    }
}
