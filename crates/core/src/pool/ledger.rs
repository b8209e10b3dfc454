//! A pool's running totals: VM time, money, and the least that any packing could have used.

use std::num::Saturating;
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Gap;
use crate::{
    CostBound, Name, Resources, Stray, StrayKind, Timestamp, Vm, VmState, VmType, seconds,
};

/// Each total is the integral of a level over time, kept exactly and brought up to date before any
/// level changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub(super) updated: Timestamp,
    pub(super) open_vms: u64,
    /// Open VMs that are not yet ready, and not draining.
    pub(super) starting_vms: u64,
    pub(super) draining_vms: u64,
    /// The summed prices of the strays, and of the VMs that are known to exist.
    billed_rate: u128,
    /// The summed prices of the strays, and of the VMs that have not ended, launched or not.
    pub(super) committed_rate: u128,
    pub(super) lines: Vec<Line>,
    vm_micros: u128,
    bound_micros: u128,
    /// Billionths an hour, times microseconds.
    spent: u128,
    vms_opened: u64,
    peak_vms: u64,
    /// The latest, oldest first.
    #[serde(default)]
    pub(super) gaps: Vec<Gap>,
    /// The least that VMs for the live jobs could cost, and the total of that.
    #[serde(default)]
    least_rate: u128,
    #[serde(default)]
    pub(super) least_spent: u128,
    /// What was spent before that total began, in a format that had none. `None` until it has begun.
    #[serde(default)]
    spent_before: Option<u128>,
}

/// The levels and totals of one resource, in thousandths.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Line {
    pub(super) name: Name,
    /// What live jobs ask for.
    pub(super) load: u128,
    /// What open VMs can give to jobs.
    pub(super) capacity: u128,
    /// The most that any one VM has.
    largest: u64,
    load_micros: u128,
    capacity_micros: u128,
}

/// What a pool has used so far.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    pub open_vms: u64,
    /// The fewest VMs that could hold the live jobs.
    pub lower_bound_vms: u64,
    pub vms_opened: u64,
    pub peak_vms: u64,
    /// From each VM's opening to its closing.
    pub vm_seconds: f64,
    pub lower_bound_vm_seconds: f64,
    /// From each VM's launch until it is seen gone. Billing's rounding is added at the end.
    pub spent: f64,
    pub price_per_hour: f64,
    /// No packing of the same jobs could have spent less.
    pub lower_bound_spent: f64,
    /// The part of `spent` that the bound was kept for.
    bounded_spent: f64,
    /// For each resource, the share of open capacity that is in use now.
    pub utilisation: Vec<(Name, f64)>,
    /// The same over all time.
    pub mean_utilisation: Vec<(Name, f64)>,
}

impl Usage {
    /// VM time over its lower bound. `None` until some job has run.
    pub fn ratio(&self) -> Option<f64> {
        (self.lower_bound_vm_seconds > 0.0).then(|| self.vm_seconds / self.lower_bound_vm_seconds)
    }

    /// Money over its lower bound. `None` until some job has run on a type with a price.
    pub fn cost_ratio(&self) -> Option<f64> {
        (self.lower_bound_spent > 0.0).then(|| self.bounded_spent / self.lower_bound_spent)
    }
}

impl Ledger {
    pub(super) fn advance(&mut self, now: Timestamp) {
        let micros = u128::from(now.micros_since(self.updated));
        if micros > 0 {
            self.note_gap(now);
            self.totals().for_each(|(total, level)| add(total, level.saturating_mul(micros)));
            let least = self.least_billed().saturating_mul(micros);
            add(&mut self.least_spent, least);
        }
        self.updated = now;
    }

    /// Jobs that wait for a launch are not yet billed for.
    pub(super) fn least_billed(&self) -> u128 {
        self.least_rate.min(self.billed_rate)
    }

    pub(super) fn set_least_rate(&mut self, bound: &CostBound) {
        let load =
            |name: &Name| self.lines.iter().find(|it| it.name == *name).map_or(0, |it| it.load);
        self.least_rate = bound.nanos(load);
        self.spent_before.get_or_insert(self.spent);
    }

    /// Each total, with its level. Those of a new resource come last.
    pub(super) fn totals(&mut self) -> impl Iterator<Item = (&mut u128, u128)> {
        let (open, bound) = (self.open_vms.into(), self.lower_bound_vms());
        let own = [
            (&mut self.vm_micros, open),
            (&mut self.bound_micros, bound),
            (&mut self.spent, self.billed_rate),
        ];
        let lines = self.lines.iter_mut();
        own.into_iter().chain(lines.flat_map(|it| {
            [(&mut it.load_micros, it.load), (&mut it.capacity_micros, it.capacity)]
        }))
    }

    fn lower_bound_vms(&self) -> u128 {
        let vms = |line: &Line| line.load.div_ceil(line.largest.into());
        self.lines.iter().filter(|line| line.largest > 0).map(vms).max().unwrap_or(0)
    }

    fn line(&mut self, name: &Name) -> &mut Line {
        let at = self.lines.iter().position(|line| line.name == *name).unwrap_or_else(|| {
            self.lines.push(Line { name: name.clone(), ..Line::default() });
            self.lines.len() - 1
        });
        &mut self.lines[at]
    }

    /// Takes the usable capacity of every type that is configured or still running.
    pub(super) fn set_types(&mut self, types: impl Iterator<Item = Resources>) {
        self.lines.iter_mut().for_each(|line| line.largest = 0);
        for usable in types {
            for (name, amount) in usable.iter() {
                let line = self.line(name);
                line.largest = line.largest.max(amount.millis());
            }
        }
    }

    pub(super) fn job_began(&mut self, demand: &Resources, bound: &CostBound) {
        self.change_load(demand, bound, add);
    }

    pub(super) fn job_ended(&mut self, demand: &Resources, bound: &CostBound) {
        self.change_load(demand, bound, take);
    }

    fn change_load(
        &mut self,
        demand: &Resources,
        bound: &CostBound,
        change: impl Fn(&mut u128, u128),
    ) {
        for (at, (name, need)) in demand.iter().enumerate() {
            // A job mostly names every resource, and so each in its line's place.
            let line = match self.lines.get_mut(at) {
                Some(line) if line.name == *name => line,
                _ => self.line(name),
            };
            change(&mut line.load, need.millis().into());
        }
        self.set_least_rate(bound);
    }

    pub(super) fn vm_changed(&mut self, old: Option<&Vm>, new: &Vm) {
        let (vm_type, price) = (&new.vm_type, new.vm_type.price.nanos());
        let usable = vm_type.capacity.iter().map(|(n, _)| (n, vm_type.usable_of(n).millis()));
        match old {
            None => {
                add(&mut self.open_vms, 1);
                add(&mut self.vms_opened, 1);
                self.peak_vms = self.peak_vms.max(self.open_vms);
                add(&mut self.committed_rate, price);
                usable.for_each(|(name, all)| add(&mut self.line(name).capacity, u128::from(all)));
            }
            Some(old) if old.state.is_open() && !new.state.is_open() => {
                take(&mut self.open_vms, 1);
                usable.for_each(|(name, all)| take(&mut self.line(name).capacity, u128::from(all)));
            }
            Some(_) => {}
        }
        let recount = |count: &mut u64, is: fn(&Vm) -> bool| {
            add(count, is(new).into());
            take(count, old.is_some_and(is).into());
        };
        recount(&mut self.starting_vms, |vm| vm.state == VmState::Starting && !vm.draining);
        recount(&mut self.draining_vms, |vm| vm.state.is_open() && vm.draining);
        if let Some(from) = new.billed_from() {
            let used = self.updated - from;
            if old.is_none_or(|old| old.billed_from().is_none()) {
                add(&mut self.billed_rate, price);
                add(&mut self.spent, price.saturating_mul(used.as_micros()));
            }
            if new.state.has_ended() {
                take(&mut self.billed_rate, price);
                add(&mut self.spent, rounding(vm_type, used));
            }
        }
        if new.state.has_ended() {
            take(&mut self.committed_rate, price);
        }
    }

    /// A lost VM's bill was rounded up as it ended, a moment ago. It goes on instead.
    pub(super) fn stray_found(&mut self, stray: &Stray) {
        add(&mut self.billed_rate, stray.vm_type.price.nanos());
        add(&mut self.committed_rate, stray.vm_type.price.nanos());
        if stray.kind == StrayKind::Lost {
            take(&mut self.spent, rounding(&stray.vm_type, self.updated - stray.since));
        }
    }

    pub(super) fn stray_gone(&mut self, stray: &Stray) {
        take(&mut self.billed_rate, stray.vm_type.price.nanos());
        take(&mut self.committed_rate, stray.vm_type.price.nanos());
        add(&mut self.spent, rounding(&stray.vm_type, self.updated - stray.since));
    }

    /// The most that any one VM has of each resource.
    pub(super) fn largest(&self) -> Vec<(Name, u64)> {
        let current = self.lines.iter().filter(|line| line.largest > 0);
        current.map(|line| (line.name.clone(), line.largest)).collect()
    }

    pub(crate) fn usage(&self, now: Timestamp) -> Usage {
        let mut ledger = self.clone();
        ledger.advance(now);
        let shares = |of: fn(&Line) -> (u128, u128)| {
            let share = |(used, all): (u128, u128)| used as f64 / all.max(used).max(1) as f64;
            let current = ledger.lines.iter().filter(|line| line.largest > 0);
            current.map(|line| (line.name.clone(), share(of(line)))).collect()
        };
        Usage {
            open_vms: ledger.open_vms,
            lower_bound_vms: ledger.lower_bound_vms() as u64,
            vms_opened: ledger.vms_opened,
            peak_vms: ledger.peak_vms,
            vm_seconds: seconds(ledger.vm_micros),
            lower_bound_vm_seconds: seconds(ledger.bound_micros),
            spent: ledger.spent as f64 / 3.6e18,
            lower_bound_spent: ledger.least_spent as f64 / 3.6e18,
            bounded_spent: ledger.spent.saturating_sub(ledger.spent_before.unwrap_or(0)) as f64
                / 3.6e18,
            price_per_hour: ledger.billed_rate as f64 / 1e9,
            utilisation: shares(|line| (line.load, line.capacity)),
            mean_utilisation: shares(|line| (line.load_micros, line.capacity_micros)),
        }
    }
}

/// What billing adds for an instance that ends after this long.
fn rounding(vm_type: &VmType, used: Duration) -> u128 {
    vm_type
        .price
        .nanos()
        .saturating_mul(vm_type.billing.paid(used).saturating_sub(used).as_micros())
}

// Only a damaged snapshot has levels at which these saturate, and verifying it then says so.
fn add<T: Copy>(level: &mut T, amount: T)
where
    Saturating<T>: Add<Output = Saturating<T>>,
{
    *level = (Saturating(*level) + Saturating(amount)).0;
}

fn take<T: Copy>(level: &mut T, amount: T)
where
    Saturating<T>: Sub<Output = Saturating<T>>,
{
    *level = (Saturating(*level) - Saturating(amount)).0;
}
