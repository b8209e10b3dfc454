//! Where a pool lists each of its VMs, so that no decision has to look at them all.

use std::collections::BTreeSet;

use super::shelf::{IndexKey, Shelf, Tier};
use super::{Host, Pool};
use crate::{Clearance, HeadroomUnit, PoolSpec, Timestamp, VmId, VmState};

/// A VM that is this full is not worth emptying, and would hide those that are.
const FULL: f64 = 0.9;

/// One VM's entries.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Filed {
    /// The tier, rank and turn of its key in the fit index. `None` if it takes no jobs.
    order: Option<(Tier, u64, u64)>,
    /// How many headroom jobs it has room for.
    pub(super) slots: u64,
    pub(super) stock: Stock,
    /// When to consider closing it. `None` unless it is open, empty and not held.
    pub(super) review: Option<Review>,
    /// Whether it is in each of [`Sets`], in that order.
    sets: [bool; 8],
    /// How many jobs it has, if it could be emptied by moving them.
    to_move: Option<u32>,
}

/// What a VM's room is worth as headroom.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stock {
    /// It is ready, but will soon drain or costs too much, so it serves only until it is replaced.
    Retiring,
    #[default]
    Ready,
    Booting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Review {
    At(Timestamp),
    /// When it is no longer needed as headroom.
    Kept(Stock),
}

#[derive(Debug, Default)]
pub(super) struct Sets {
    pub(super) starting: BTreeSet<VmId>,
    /// Starting, with [`Clearance::Blocked`].
    pub(super) blocked: BTreeSet<VmId>,
    /// Starting, with [`Clearance::Probe`].
    pub(super) probes: BTreeSet<VmId>,
    pub(super) stopping: BTreeSet<VmId>,
    pub(super) held: BTreeSet<VmId>,
    /// Outdated, and still taking jobs.
    pub(super) outdated: BTreeSet<VmId>,
    /// Outdated, and draining.
    pub(super) replacing: BTreeSet<VmId>,
    /// Ready and draining, with a movable job that is not yet moving.
    pub(super) to_evacuate: BTreeSet<VmId>,
}

impl Pool {
    pub(crate) fn held(&self) -> Vec<VmId> {
        self.sets.held.iter().copied().collect()
    }

    /// Fills the fit indexes, unless that has been done.
    pub(crate) fn index_vms(&mut self) {
        if std::mem::replace(&mut self.is_indexed, true) {
            return;
        }
        for host in self.hosts.iter() {
            let shelf = self.shelves.iter_mut().find(|shelf| shelf.is_for(host.vm()));
            if let Some((shelf, key)) = shelf.zip(host.filed.key(host.vm().id)) {
                shelf.index.set(key, &host.room.vector());
            }
        }
    }

    pub(super) fn refile(&mut self, id: VmId) -> Option<()> {
        self.edit(id, |_| Some(()))
    }

    /// Every change to a host goes through here, which files it again wherever it is listed.
    pub(super) fn edit(
        &mut self,
        id: VmId,
        change: impl FnOnce(&mut Host) -> Option<()>,
    ) -> Option<()> {
        let host = self.hosts.get_mut(&id)?;
        change(host)?;
        host.keep_ends(self.policy.forecasts(), &self.jobs);
        let Shelf { index, is_dear, .. } =
            self.shelves.iter_mut().find(|shelf| shelf.is_for(host.vm()))?;
        let filed = Filed::of(host, &self.record.spec, self.policy.rank(host), *is_dear);
        let was = std::mem::replace(&mut host.filed, filed);

        if let Some(key) = was.key(id).filter(|_| self.is_indexed && was.order != filed.order) {
            index.remove(key);
        }
        if let Some(key) = filed.key(id) {
            if self.is_indexed {
                index.set(key, &host.room.vector());
            }
            self.queue.look_at(id);
        }
        self.slots[was.stock as usize] -= u128::from(was.slots);
        self.slots[filed.stock as usize] += u128::from(filed.slots);
        if let Some(review) = was.review {
            self.reviews.remove(&(review, id));
        }
        self.reviews.extend(filed.review.map(|review| (review, id)));

        let [was_to_move, to_move] = [was, filed].map(|it| it.to_move.map(|jobs| jobs as usize));
        self.moves.refile(id, was_to_move, to_move);

        if was.sets != filed.sets {
            let Sets {
                starting,
                blocked,
                probes,
                stopping,
                held,
                outdated,
                replacing,
                to_evacuate,
            } = &mut self.sets;
            let probing = probes.len();
            let all =
                [starting, blocked, &mut *probes, stopping, held, outdated, replacing, to_evacuate];
            for (set, member) in all.into_iter().zip(filed.sets) {
                let _ = if member { set.insert(id) } else { set.remove(&id) };
            }
            if probes.len() < probing {
                self.replan_soon();
            }
        }
        Some(())
    }
}

impl Filed {
    fn key(&self, vm: VmId) -> Option<IndexKey> {
        self.order.map(|(tier, rank, turn)| IndexKey { tier, rank, turn, vm })
    }

    fn of(host: &Host, spec: &PoolSpec, rank: u64, is_dear: bool) -> Self {
        let (vm, starting) = (host.vm(), host.vm().state == VmState::Starting);
        let booting = starting && !spec.launching.boot_time.is_zero();
        // A job goes where it can run at once, and only as a last resort to a VM that may never start.
        let tier = match host {
            _ if vm.is_doubtful() => Tier::Doubtful,
            host if host.is_saved() => Tier::Saved,
            _ if booting => Tier::Booting,
            host if spec.headroom_unit == HeadroomUnit::Vms && host.is_vacant() => Tier::KeptEmpty,
            _ => Tier::Ready,
        };
        let turn = if host.is_spare(spec) { u64::MAX } else { host.record.turn };
        let is_stock = host.takes_jobs() && !(starting && host.outdated);
        Self {
            order: host.takes_jobs().then_some((tier, rank, turn)),
            slots: if is_stock { spec.slots_in(&host.room, host.is_vacant()) } else { 0 },
            stock: match booting {
                true => Stock::Booting,
                false if host.outdated || host.ageing || host.costly || is_dear => Stock::Retiring,
                false => Stock::Ready,
            },
            review: (vm.state.is_open() && !vm.held && host.is_vacant())
                .then_some(Review::At(Timestamp::MIN)),
            sets: [
                starting,
                starting && vm.clearance == Clearance::Blocked,
                starting && matches!(vm.clearance, Clearance::Probe(_)),
                vm.state == VmState::Stopping,
                vm.is_held(),
                host.outdated && vm.takes_jobs(),
                host.outdated && vm.state.is_open() && vm.draining,
                vm.state == VmState::Ready
                    && vm.draining
                    && !vm.held
                    && host.movable > host.outgoing,
            ],
            to_move: Some(host.movable as u32).filter(|jobs| {
                *jobs > 0
                    && host.movable == host.jobs.len()
                    && vm.runs_new_jobs()
                    && host.outgoing == 0
                    && host.incoming.is_empty()
                    && host.room.fullness() < FULL
            }),
        }
    }
}
