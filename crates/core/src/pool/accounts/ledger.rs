//! A pool's running totals: VM time, money, and the least that any packing could have used.

use std::num::Saturating;
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::gaps::{Gap, Gaps};
use super::usage::Usage;
use crate::inconsistent::{Checked, ensure};
use crate::{
    CostBound, Job, Name, Quantity, Resources, Stray, StrayKind, Timestamp, Vm, VmState, VmType,
    seconds,
};

/// A pool's levels and totals.
///
/// A *level* is a figure for the present, such as the number of open VMs. A *total* is a level summed over time, such
/// as VM time. Totals are exact, and are brought up to date before any level changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    updated: Timestamp,
    open_vms: u64,
    /// Open VMs that are not yet ready, and not draining.
    starting_vms: u64,
    draining_vms: u64,
    /// The summed prices of the strays, and of the VMs that are known to exist.
    billed_rate: u128,
    /// The summed prices of the strays, and of the VMs that have not ended, launched or not.
    committed_rate: u128,
    lines: Vec<Line>,
    vm_micros: u128,
    bound_micros: u128,
    /// The money spent, in billionths an hour times microseconds.
    spent: u128,
    vms_opened: u64,
    peak_vms: u64,
    #[serde(default)]
    gaps: Gaps,
    /// A lower bound on the hourly price of any VMs that could hold the live jobs.
    #[serde(default)]
    least_rate: u128,
    /// [`Ledger::least_billed`] summed over time: the lower bound on `spent`.
    #[serde(default)]
    least_spent: u128,
    /// What had been spent when `least_spent` began to be counted, since format version 1 did not count it. `None`
    /// until counting has begun.
    #[serde(default)]
    spent_before: Option<u128>,
}

/// The levels and totals of one resource, in thousandths.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Line {
    name: Name,
    /// What live jobs ask for.
    load: u128,
    /// What open VMs can give to jobs.
    capacity: u128,
    /// The most that any one VM has.
    largest: u64,
    load_micros: u128,
    capacity_micros: u128,
}

impl Ledger {
    pub(crate) fn open_vms(&self) -> u64 {
        self.open_vms
    }

    /// How many open VMs are starting, and how many are draining. A VM that is both counts as draining.
    pub(crate) fn starting_and_draining(&self) -> (u64, u64) {
        (self.starting_vms, self.draining_vms)
    }

    /// What counts towards `max_price`, in billionths an hour.
    pub(crate) fn committed_rate(&self) -> u128 {
        self.committed_rate
    }

    /// The money spent by `now`, and the pool's current hourly cost, in the units of `spent` and `billed_rate`.
    pub(crate) fn bill(&self, now: Timestamp) -> (u128, u128) {
        let since = self.billed_rate.saturating_mul(now.micros_since(self.updated).into());
        (self.spent.saturating_add(since), self.billed_rate)
    }

    /// Brings every total up to `now`.
    pub(crate) fn advance(&mut self, now: Timestamp) {
        let micros = u128::from(now.micros_since(self.updated));
        if micros > 0 {
            if Gap::is_long_enough(now - self.updated) {
                let (levels, least_billed) =
                    (self.totals().map(|it| it.1).collect(), self.least_billed());
                self.gaps.push(Gap { from: self.updated, to: now, levels, least_billed });
            }
            self.totals().for_each(|(total, level)| add(total, level.saturating_mul(micros)));
            let least = self.least_billed().saturating_mul(micros);
            add(&mut self.least_spent, least);
        }
        self.updated = now;
    }

    /// A copy whose totals are brought up to `now`.
    pub(crate) fn at(&self, now: Timestamp) -> Self {
        let mut ledger = self.clone();
        ledger.advance(now);
        ledger
    }

    /// The gap that `now` falls in, if it is long enough to explain why the ledger is ahead of `now`.
    pub(crate) fn gap_around(&self, now: Timestamp) -> Option<&Gap> {
        self.gaps.around(now, self.updated - now)
    }

    /// Goes back to `now` after the clock was ahead, and subtracts from the totals what was counted for the jump.
    pub(crate) fn set_back(&mut self, now: Timestamp, shift: impl Fn(Timestamp) -> Timestamp) {
        if let Some(gap) = self.gap_around(now).cloned() {
            let micros = (self.updated - now).min(gap.to - gap.from).as_micros();
            take(&mut self.least_spent, gap.least_billed.saturating_mul(micros));
            for ((total, _), level) in self.totals().zip(gap.levels) {
                take(total, level.saturating_mul(micros));
            }
        }
        self.gaps.shift(shift);
        self.updated = now;
    }

    /// The lower bound on the price an hour. It is capped by the real bill, since jobs that wait for a
    /// launch cost nothing yet.
    fn least_billed(&self) -> u128 {
        self.least_rate.min(self.billed_rate)
    }

    fn set_least_rate(&mut self, bound: &CostBound) {
        let load =
            |name: &Name| self.lines.iter().find(|it| it.name == *name).map_or(0, |it| it.load);
        self.least_rate = bound.nanos(load);
        self.spent_before.get_or_insert(self.spent);
    }

    /// Each total, paired with its level. Stored gaps depend on this order, so the totals of a new resource come last.
    fn totals(&mut self) -> impl Iterator<Item = (&mut u128, u128)> {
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

    /// Updates the largest VM size and the lower bound. `types` is the usable capacity of every type that is configured
    /// or still running.
    pub(crate) fn set_types<'a>(
        &mut self,
        types: impl Iterator<Item = &'a Resources>,
        bound: &CostBound,
    ) {
        self.lines.iter_mut().for_each(|line| line.largest = 0);
        for usable in types {
            for (name, amount) in usable.iter() {
                let line = self.line(name);
                line.largest = line.largest.max(amount.millis());
            }
        }
        self.set_least_rate(bound);
    }

    pub(crate) fn job_began(&mut self, demand: &Resources, bound: &CostBound) {
        self.change_load(demand, bound, add);
    }

    pub(crate) fn job_ended(&mut self, demand: &Resources, bound: &CostBound) {
        self.change_load(demand, bound, take);
    }

    fn change_load(
        &mut self,
        demand: &Resources,
        bound: &CostBound,
        change: impl Fn(&mut u128, u128),
    ) {
        for (at, (name, need)) in demand.iter().enumerate() {
            // Most jobs name every resource, and each resource then has the same index as its line.
            let line = match self.lines.get_mut(at) {
                Some(line) if line.name == *name => line,
                _ => self.line(name),
            };
            change(&mut line.load, need.millis().into());
        }
        self.set_least_rate(bound);
    }

    /// Counts a change to a VM's record. `old` is `None` if the VM has just opened.
    pub(crate) fn vm_changed(&mut self, old: Option<&Vm>, new: &Vm) {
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
        recount(&mut self.starting_vms, is_starting);
        recount(&mut self.draining_vms, is_draining);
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

    /// Starts to count a stray. When a lost VM ended a moment ago, its bill was rounded up. That rounding is undone
    /// here, because the instance is still being billed.
    pub(crate) fn stray_found(&mut self, stray: &Stray) {
        add(&mut self.billed_rate, stray.vm_type.price.nanos());
        add(&mut self.committed_rate, stray.vm_type.price.nanos());
        if stray.kind == StrayKind::Lost {
            take(&mut self.spent, rounding(&stray.vm_type, self.updated - stray.since));
        }
    }

    pub(crate) fn stray_gone(&mut self, stray: &Stray) {
        take(&mut self.billed_rate, stray.vm_type.price.nanos());
        take(&mut self.committed_rate, stray.vm_type.price.nanos());
        add(&mut self.spent, rounding(&stray.vm_type, self.updated - stray.since));
    }

    /// The most that any one VM has of each resource.
    pub(crate) fn largest(&self) -> Vec<(Name, u64)> {
        let current = self.lines.iter().filter(|line| line.largest > 0);
        current.map(|line| (line.name.clone(), line.largest)).collect()
    }

    pub(crate) fn usage(&self, now: Timestamp) -> Usage {
        let ledger = self.at(now);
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

    /// Checks every level against the pool's VMs, its strays, and its jobs that are not queued.
    pub(crate) fn verify<'a>(
        &self,
        vms: &[&'a Vm],
        strays: impl Iterator<Item = &'a Stray>,
        jobs: &[Job],
    ) -> Checked {
        let open = || vms.iter().filter(|vm| vm.state.is_open());
        let count = |is: fn(&Vm) -> bool| open().filter(|vm| is(vm)).count();
        let counts = [open().count(), count(is_starting), count(is_draining)];
        let own = [self.open_vms, self.starting_vms, self.draining_vms];
        ensure!(own == counts.map(|it| it as u64), "the counts of VMs are wrong");
        let types = vms.iter().map(|vm| &vm.vm_type).chain(strays.map(|stray| &stray.vm_type));
        let rate: u128 = types.map(|vm_type| vm_type.price.nanos()).sum();
        ensure!(self.committed_rate == rate, "the price per hour is wrong");
        for Line { name, load, capacity, .. } in &self.lines {
            let is_right = *load
                == Quantity::total(jobs.iter().map(|job| job.spec.resources.get(name)))
                && *capacity == Quantity::total(open().map(|vm| vm.vm_type.usable_of(name)));
            ensure!(is_right, "the totals of {name} are wrong");
        }
        Ok(())
    }
}

fn is_starting(vm: &Vm) -> bool {
    vm.state == VmState::Starting && !vm.draining
}

fn is_draining(vm: &Vm) -> bool {
    vm.state.is_open() && vm.draining
}

/// The extra cost from the cloud's rounding of billed time, for an instance that ends after running for `used`.
fn rounding(vm_type: &VmType, used: Duration) -> u128 {
    vm_type
        .price
        .nanos()
        .saturating_mul(vm_type.billing.paid(used).saturating_sub(used).as_micros())
}

// These helpers saturate only on the levels of a damaged snapshot, and verifying the snapshot then reports the damage.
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
