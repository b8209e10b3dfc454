//! How one VM's price is currently shared among its jobs.
//!
//! A job's *weight* is the largest fraction that it takes of any of the VM's resources. The weights can add up to more
//! than the whole VM, as when one job has most of the CPUs and another most of the memory. All weights are then scaled
//! down by the same factor, so that together the jobs pay exactly the VM's price.

use slab::Slab;
use smallvec::SmallVec;

use super::accounts::{Account, Item, Open};
use crate::{Resources, Timestamp, Vm};

/// The weight of a whole VM.
const WHOLE: u128 = 1 << 32;

/// The split of one VM's price among the payers that have jobs on it.
#[derive(Debug)]
pub(super) struct Tab {
    pub(super) item: Item,
    usable: Resources,
    price: u128,
    /// The sum of the holders' weights.
    weight: u128,
    holders: SmallVec<[Holder; 1]>,
    /// What a job with a weight of [`WHOLE`] would have paid on this VM so far.
    pub(super) unit: Account,
}

/// The jobs of one payer on the VM.
#[derive(Debug)]
struct Holder {
    payer: usize,
    weight: u64,
    /// What these jobs pay an hour, in billionths.
    rate: u64,
}

impl Tab {
    pub(super) fn new(vm: &Vm, cost: i128, now: Timestamp) -> Self {
        let (item, price) = ((vm.pool.clone(), vm.vm_type.name.clone()), vm.vm_type.price.nanos());
        let unit = Account { rate: price as i128, cost, since: now };
        Self { item, usable: vm.vm_type.usable(), price, weight: 0, holders: SmallVec::new(), unit }
    }

    /// The weight that a job of this size has on this VM. It is never zero.
    pub(super) fn weight_of(&self, size: &Resources) -> i64 {
        let shares = size
            .iter()
            .map(|(name, need)| need.millis() as f64 / self.usable.get(name).millis() as f64);
        (shares.fold(0.0, f64::max).min(1.0) * WHOLE as f64).ceil().max(1.0) as i64
    }

    pub(super) fn reading(&self, size: &Resources, now: Timestamp) -> f64 {
        super::money(self.unit.at(now)) * self.weight_of(size) as f64 / WHOLE as f64
    }

    /// Adds `weight`, which may be negative, to a payer's weight on this VM. Updates the rate of every affected payer.
    pub(super) fn change(
        &mut self,
        payer: usize,
        weight: i64,
        payers: &mut Slab<Open>,
        now: Timestamp,
    ) {
        let at = self.holders.iter().position(|it| it.payer == payer).unwrap_or_else(|| {
            payers[payer].vms += 1;
            self.holders.push(Holder { payer, weight: 0, rate: 0 });
            self.holders.len() - 1
        });
        let before = self.weight.max(WHOLE);
        self.holders[at].weight = self.holders[at].weight.saturating_add_signed(weight);
        self.weight = self.weight.saturating_add_signed(weight.into());
        let (all, price) = (self.weight.max(WHOLE), self.price);
        let affected = if all == before { at..at + 1 } else { 0..self.holders.len() };
        for holder in &mut self.holders[affected] {
            let rate = (price * u128::from(holder.weight) / all) as u64;
            payers[holder.payer].account.add((0, i128::from(rate) - i128::from(holder.rate)), now);
            holder.rate = rate;
        }
        if all != before {
            self.unit.add((0, (price * WHOLE / all) as i128 - self.unit.rate), now);
        }
        if self.holders[at].weight == 0 {
            payers[self.holders.swap_remove(at).payer].vms -= 1;
        }
    }

    /// Any one payer that has jobs on this VM, with the total weight of those jobs.
    pub(super) fn any_holder(&self) -> Option<(usize, i64)> {
        self.holders.first().map(|it| (it.payer, it.weight as i64))
    }
}
